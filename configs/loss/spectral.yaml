# For eigenvalues and eigenfunctions: the residual leads, and reconstruction mostly trains the decoder.
residual: 1.0
reconstruction: 0.1
forecast: 0.0
stability: 0.0
horizon: null
