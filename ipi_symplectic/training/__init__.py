"""Fitting the built-in networks to data sets."""
