"""Koopman analysis and forecasting of noisy time series by weak-form EDMD."""
