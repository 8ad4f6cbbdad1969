"""Molecular dynamics with long time steps from a learned generating function."""
