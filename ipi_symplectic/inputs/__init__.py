"""The XML schema of ``<motion mode="symplectic_ml">`` and its registration with i-PI."""

# Importing i-PI runs the hook, which imports modules of this package. None may be half loaded then.
import ipi  # noqa: F401
