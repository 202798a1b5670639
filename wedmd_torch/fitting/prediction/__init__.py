"""Fitting predictors: maps from a window of the past to the next samples, which a forecast may be averaged with."""
