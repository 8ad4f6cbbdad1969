"""Molecular dynamics with long time steps from a learned generating function.

The names in ``__all__`` and the classes of :mod:`ipi_symplectic.ase` are the public interface.
They load on first use, so that importing this package, as i-PI does, does not import torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ipi_symplectic.errors import InputError, ModelError, SolverError, SymplecticError
    from ipi_symplectic.models.loading import load_model
    from ipi_symplectic.step import SolverSettings, Status, StepRequest, StepResult
    from ipi_symplectic.stepper import Stepper

__all__ = [
    "InputError",
    "ModelError",
    "SolverError",
    "SolverSettings",
    "Status",
    "StepRequest",
    "StepResult",
    "Stepper",
    "SymplecticError",
    "load_model",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    homes = {"load_model": "models.loading", "Stepper": "stepper"}
    home = homes.get(name, "errors" if name.endswith("Error") else "step")
    return getattr(importlib.import_module(f"{__name__}.{home}"), name)
