"""Polynomial drifts with only the terms that the data tell from zero.

The work is a few dozen small factorisations on a bounded excerpt, so it is done in NumPy, whatever the device.
"""
