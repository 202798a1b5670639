# For forecasts. The weights of the terms:
residual: 0.001
reconstruction: 1.0
forecast: 1.0
stability: 0.0
horizon: null  # of the forecast term, in time units; 90 % of a stretch
