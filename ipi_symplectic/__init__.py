"""Molecular dynamics with long time steps from a learned generating function.

The names in ``__all__`` and the classes of :mod:`ipi_symplectic.ase` are the public interface.
They load on first use, so that importing this package, as i-PI does, does not import torch.
"""

# The imports are for type checkers, which cannot follow ``__getattr__``.
# ruff: noqa: F401

import importlib
from typing import TYPE_CHECKING, Any

from ipi_symplectic import log  # It sets up the package's logger.

if TYPE_CHECKING:
    from ipi_symplectic.analysis.bias import mean_bias
    from ipi_symplectic.analysis.diffusion import mean_squared_displacements
    from ipi_symplectic.analysis.figure import draw
    from ipi_symplectic.analysis.report import Summary, energy_drift, format_table, summarise
    from ipi_symplectic.analysis.statistics import Estimate, block_average
    from ipi_symplectic.data.reference import fastest_period
    from ipi_symplectic.errors import InputError, ModelError, SolverError, SymplecticError
    from ipi_symplectic.io.outputs import read_run
    from ipi_symplectic.io.run import Run
    from ipi_symplectic.launch.input_writer import Dynamics
    from ipi_symplectic.launch.launcher import Drivers, RunError
    from ipi_symplectic.launch.progress import Timing
    from ipi_symplectic.launch.simulation import last_state, simulate
    from ipi_symplectic.models.loading import load_model
    from ipi_symplectic.potentials import load_calculator
    from ipi_symplectic.solver.equation import MidpointEquation
    from ipi_symplectic.solver.midpoint import solve
    from ipi_symplectic.step import Ring, SolverSettings, Status, StepRequest, StepResult
    from ipi_symplectic.stepper import Stepper

_NAMES_BY_MODULE = {
    "analysis.bias": ["mean_bias"],
    "analysis.diffusion": ["mean_squared_displacements"],
    "analysis.figure": ["draw"],
    "analysis.report": ["Summary", "energy_drift", "format_table", "summarise"],
    "analysis.statistics": ["Estimate", "block_average"],
    "data.reference": ["fastest_period"],
    "errors": ["InputError", "ModelError", "SolverError", "SymplecticError"],
    "io.outputs": ["read_run"],
    "io.run": ["Run"],
    "launch.input_writer": ["Dynamics"],
    "launch.launcher": ["Drivers", "RunError"],
    "launch.progress": ["Timing"],
    "launch.simulation": ["last_state", "simulate"],
    "models.loading": ["load_model"],
    "potentials": ["load_calculator"],
    "solver.equation": ["MidpointEquation"],
    "solver.midpoint": ["solve"],
    "step": ["Ring", "SolverSettings", "Status", "StepRequest", "StepResult"],
    "stepper": ["Stepper"],
}
__all__ = sorted(name for names in _NAMES_BY_MODULE.values() for name in names)


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> Any:
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
