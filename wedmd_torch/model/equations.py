"""The fitted drift as text, in the user's variables and units."""

import math
from collections import defaultdict
from itertools import product

from torch import Tensor

from ..data.channels import Channels
from ..dictionaries import PolynomialDictionary
from ..estimation.lift import map_regressors
from ..forecasters.fitted import Fitted

# Terms below this share of the largest one, over the range of the data, are rounding error.
NEGLIGIBLE = 1e-6


class _Variable:
    """A working channel as ``gain * shown + shift``. One far from zero is shown about its mean."""

    def __init__(self, name: str, center: float, scale: float, scaled: bool) -> None:
        origin = (
            float(f"{center:.{max(1, 3 + int(math.log10(abs(center) / scale)))}g}")
            if scaled and abs(center) > 5 * scale
            else 0.0
        )
        self.text = f"({name} {'-' if origin > 0 else '+'} {abs(origin):.15g})" if origin else name
        self.gain, self.shift = (1 / scale, (origin - center) / scale) if scaled else (1.0, 0.0)
        self.size = abs(center - origin) + scale

    def power(self, k: int) -> list[float]:
        """Coefficients of ``shown ** j`` in the k-th power of the working channel."""
        return [math.comb(k, j) * self.gain**j * self.shift ** (k - j) for j in range(k + 1)]


def equations(fitted: Fitted, names: list[str], input_names: list[str]) -> list[str]:
    """One line ``name' = …`` for each of the user's channels."""
    lift = fitted.lift
    if not isinstance(lift.dictionary, PolynomialDictionary):
        raise ValueError("Equations need a polynomial dictionary. Evaluate model.drift(x) instead.")
    if not lift.embedding.is_identity or fitted.channels.principal:
        raise ValueError(
            "This model works in delay coordinates or principal components, so it has no equations in the "
            "channels. Fit few channels with delays=0 to get them."
        )
    states = _variables(fitted.channels, names)
    inputs = _variables(fitted.input_channels, input_names) if fitted.input_channels else []
    terms = lift.dictionary.exponents
    units = [tuple(int(i == j) for i in range(len(inputs))) for j in range(len(inputs))]
    forced = terms if lift.bilinear else terms[:1]
    exponents = [term + (0,) * len(inputs) for term in terms] + [term + unit for unit in units for term in forced]
    change = lift.dictionary.monomial_coefficients().to(fitted.operator.drift.device)
    drift = fitted.channels.decode_change(map_regressors(change, fitted.operator.drift, lift.bilinear))
    return [
        f"{name}' = {_polynomial(column, exponents, states + inputs)}"
        for name, column in zip(names, drift.T, strict=True)
    ]


def _variables(channels: Channels, names: list[str]) -> list[_Variable]:
    scaled = channels.encoder is not None
    chosen = range(len(names)) if channels.encoder is None else channels.encoder.abs().argmax(0).tolist()
    return [_Variable(names[i], float(channels.center[i]), float(channels.scale[i]), scaled) for i in chosen]


def _polynomial(coefficients: Tensor, exponents: list[tuple[int, ...]], variables: list[_Variable]) -> str:
    total: dict[tuple[int, ...], float] = defaultdict(float)
    for coefficient, powers in zip(coefficients.tolist(), exponents, strict=True):
        factors = [list(enumerate(variable.power(k))) for variable, k in zip(variables, powers, strict=True)]
        for choice in product(*factors):
            total[tuple(j for j, _ in choice)] += coefficient * math.prod(weight for _, weight in choice)
    sizes = {
        powers: abs(value) * math.prod(variable.size**k for variable, k in zip(variables, powers, strict=True))
        for powers, value in total.items()
    }
    text = ""
    for powers in sorted(total, key=lambda powers: (sum(powers), [-k for k in powers])):
        if sizes[powers] > NEGLIGIBLE * max(sizes.values()):
            words = [v.text if k == 1 else f"{v.text}^{k}" for v, k in zip(variables, powers, strict=True) if k]
            text += f" {'-' if total[powers] < 0 else '+'} " + " ".join([f"{abs(total[powers]):.5g}", *words])
    return ("-" + text[3:] if text.startswith(" -") else text[3:]) or "0"
