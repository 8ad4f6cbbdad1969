"""A model goes to a GPU only if it supports one, and once it has agreed there with the CPU.

Two ways of running one model are compared by a small trial step, which any model can take.
"""

import logging
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from ase.data import atomic_masses

from ipi_symplectic.errors import ModelError
from ipi_symplectic.mechanics.ring import as_ring
from ipi_symplectic.models.coulomb.kicks import with_charges
from ipi_symplectic.models.interface import Model, ModelInfo, SolvedStep
from ipi_symplectic.step import REFERENCE_ENERGY, Ring, SolverSettings, StepRequest

if TYPE_CHECKING:
    import torch

#: The largest relative difference between two sound ways. In float32, the shipped models stay
#: below 5e-5.
AGREEMENT = 1e-3
#: The distance of the atoms in Å if the model does not say what it has seen.
_SPACING = 2.8
#: Otherwise they are this many times as far apart as the largest of the closest approaches.
_CLEARANCE = 1.15
_MOST_SPECIES = 4
#: The atoms lie about this far in Å from their sites, so that the forces do not vanish.
_RATTLE = 0.05
_TRIAL_RING = Ring(4, 300.0)
_LOG = logging.getLogger(__name__)


def trial_request(info: ModelInfo, side: int = 3) -> StepRequest:
    """Return a warm cubic lattice of ``side``³ of the model's atoms.

    This need not be a state that the model knows, so the step has a fixed number of evaluations.
    """
    rng = np.random.default_rng(0)
    numbers = np.resize(info.numbers[:_MOST_SPECIES], side**3)
    masses = np.array([info.masses.get(number, atomic_masses[number]) for number in numbers])
    seen = [d for d in info.states.closest.values() if d < 2 * _SPACING] if info.states else []
    spacing = _CLEARANCE * max(seen) if seen else _SPACING
    sites = spacing * np.indices((side,) * 3).reshape(3, -1).T
    return StepRequest(
        numbers=numbers,
        masses=masses,
        cell=side * spacing * np.eye(3),
        positions=sites + _RATTLE * rng.normal(size=sites.shape),
        momenta=np.sqrt(REFERENCE_ENERGY * masses)[:, None] * rng.normal(size=sites.shape),
        timestep=info.timestep,
        settings=SolverSettings(iterations=2 if info.has_action else 0),
    )


def trial_step(model: Model) -> SolvedStep:
    """Return a model's step from :func:`trial_request`."""
    return model.advance([trial_request(model.info)], closest=False)[0]


def disagreement(model: Model, reference: Model) -> float:
    """Return the :func:`step_difference` of two models' trial steps."""
    return step_difference(trial_step(model), trial_step(reference))


def step_difference(found: SolvedStep, expected: SolvedStep) -> float:
    """Return the largest relative difference in Δq or Δp of the guess or the step, or NaN."""
    if found.status != expected.status:
        return np.inf
    errors = np.array([found.change - expected.change, found.guess - expected.guess])
    sizes = np.linalg.norm(expected.change, axis=(1, 2))
    return float((np.linalg.norm(errors, axis=(2, 3)) / np.maximum(sizes, 1e-12)).max())


class UnsupportedDevice(ModelError):
    """A model declares that it does not run on this kind of device."""


def require_agreement(model: Model, reference: Model) -> None:
    """Raise unless a model's trial step is that of the same model on the CPU."""
    _require_small(disagreement(model, reference))


def require_same_charges(model: Model, reference: Model) -> None:
    """Likewise for the Coulomb kicks that a model takes itself, around the step of its networks."""
    found = model.advance_with_charges([trial_request(model.info)], closest=False)
    assert found is not None
    _require_small(step_difference(found[0], trial_step(with_charges(reference))))


def require_same_rings(model: Model, reference: Model) -> None:
    """Likewise for a ring polymer."""
    request = as_ring(trial_request(model.info), _TRIAL_RING, np.random.default_rng(0))
    (found,), (expected,) = (each.advance([request], closest=False) for each in (model, reference))
    _require_small(step_difference(found, expected))


def _require_small(difference: float) -> None:
    if not difference <= AGREEMENT:
        raise ArithmeticError(
            f"a trial step differs from the CPU's by {difference:.1e} of its size"
        )


def in_one_line(error: Exception) -> str:
    """Return the start of an error's message, or its kind if it has none."""
    return str(error).strip().partition("\n")[0] or type(error).__name__


def checked_on_gpu(
    load: Callable[["torch.device"], Model], gpu: "torch.device", named: bool
) -> Model:
    """Return a model that runs in torch on the GPU, or say why not and return it on the CPU.

    :param named: whether the user named this device, which is then never swapped for the CPU.
    """
    import torch

    try:
        reference = load(torch.device("cpu"))
    except UnsupportedDevice:
        model = load(gpu)
        _LOG.warning("%s runs on no CPU, so its results on %s are unchecked", model.info.name, gpu)
        return model
    name = reference.info.name
    try:
        model = load(gpu)
        require_agreement(model, reference)
    except UnsupportedDevice:
        if named:
            raise
        _LOG.warning("%s does not support %s, so it runs on the CPU", name, gpu)
        return reference
    except Exception as error:  # CUDA and TorchScript each have errors of their own.
        fault = f"failed on {gpu} ({in_one_line(error)}); i-pi-symplectic doctor tells more"
        if named:
            raise ModelError(f"{name} {fault}, and the device cpu does without it") from error
        _LOG.warning("%s runs on the CPU, because it %s", name, fault)
        return reference
    return model
