"""The built-in networks in torch: for training, for GPUs, and as the oracle of ``native``."""
