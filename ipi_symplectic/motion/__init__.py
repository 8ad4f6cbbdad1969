"""The i-PI motion, its splittings and its output properties. Nothing here imports torch."""

# Importing i-PI runs the hook, which imports modules of this package. None may be half loaded then.
import ipi  # noqa: F401
