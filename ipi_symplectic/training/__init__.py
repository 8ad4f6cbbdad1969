"""Reference trajectories, data sets and fitting."""
