"""Data sets of reference trajectories: their format, generating and importing."""
