"""By how much a candidate must beat a plainer one, in log mean square error: 0.2 asks for a tenth less error."""

PER_ORDER = 0.04
PER_RANK = 0.006
PER_TREND = 0.12
DELAYS = 0.3
PER_LAG = 0.015
# A map says less than a flow: nothing about the times between its samples.
MAP = 0.3
MODAL = 0.08
NO_MODES = 0.25
# Fewer states than channels, inputs that multiply, or an order that the data did not ask for.
UNUSUAL = 0.1
TIE_BREAK = 0.03
# Least squares is known to be biased where process noise was found, which short forecasts barely show.
BIASED = 0.4
# The noise-free path of an SDE is not its conditional mean.
NOT_THE_MEAN = 0.1
# Shares of the autoregression, and the advantage that each is given over modes alone.
AUTOREGRESSION = {0.5: 1.3, 1.0: 1.0}
