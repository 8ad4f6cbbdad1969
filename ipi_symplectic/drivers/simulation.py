"""An alias for programs that import these names from here; their home is ``ipi_symplectic``."""

from ipi_symplectic.launch.input_writer import Dynamics
from ipi_symplectic.launch.launcher import Drivers
from ipi_symplectic.launch.simulation import last_state, simulate

__all__ = ["Drivers", "Dynamics", "last_state", "simulate"]
