"""The i-PI motion, its splittings and its output properties. Nothing here imports torch."""
