# One generator. For spectra and control.
kind: linear
