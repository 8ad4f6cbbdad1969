"""Molecular dynamics with long time steps from a learned generating function.

The names in ``__all__`` and the classes of :mod:`ipi_symplectic.ase` are the public interface.
They load on first use, so that importing this package, as i-PI does, does not import torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ipi_symplectic import log  # noqa: F401  # It sets up the package's logger.

if TYPE_CHECKING:
    from ipi_symplectic.analysis.bias import mean_bias
    from ipi_symplectic.analysis.report import energy_drift
    from ipi_symplectic.errors import InputError, ModelError, SolverError, SymplecticError
    from ipi_symplectic.io.outputs import read_run
    from ipi_symplectic.launch.input_writer import Dynamics
    from ipi_symplectic.launch.launcher import Drivers, RunError
    from ipi_symplectic.launch.simulation import last_state, simulate
    from ipi_symplectic.models.loading import load_model
    from ipi_symplectic.step import SolverSettings, Status, StepRequest, StepResult
    from ipi_symplectic.stepper import Stepper

__all__ = [
    "Drivers",
    "Dynamics",
    "InputError",
    "ModelError",
    "RunError",
    "SolverError",
    "SolverSettings",
    "Status",
    "StepRequest",
    "StepResult",
    "Stepper",
    "SymplecticError",
    "energy_drift",
    "last_state",
    "load_model",
    "mean_bias",
    "read_run",
    "simulate",
]

_NAMES_BY_MODULE = {
    "analysis.bias": ["mean_bias"],
    "analysis.report": ["energy_drift"],
    "errors": ["InputError", "ModelError", "SolverError", "SymplecticError"],
    "io.outputs": ["read_run"],
    "launch.input_writer": ["Dynamics"],
    "launch.launcher": ["Drivers", "RunError"],
    "launch.simulation": ["last_state", "simulate"],
    "models.loading": ["load_model"],
    "step": ["SolverSettings", "Status", "StepRequest", "StepResult"],
    "stepper": ["Stepper"],
}


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> Any:
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
