"""Checks of a model, and reports on a run."""
