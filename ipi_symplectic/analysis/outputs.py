"""An alias for programs that import this name from here; its home is ``ipi_symplectic``."""

from ipi_symplectic.io.outputs import read_run

__all__ = ["read_run"]
