"""Fitting parameters to observed expectations."""
