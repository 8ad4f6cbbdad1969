"""Fitting the explicit kind of model."""
