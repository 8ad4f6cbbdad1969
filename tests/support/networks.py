"""Built-in models with random weights, and systems to try them on."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from ase.build import bulk
from ase.data import atomic_masses, atomic_numbers

from ipi_symplectic import SolverSettings, StepRequest
from ipi_symplectic.models.architecture import Architecture
from ipi_symplectic.models.builtin.implicit.networks import Networks
from ipi_symplectic.models.builtin.storage import ModelFile, write_model
from ipi_symplectic.models.interface import ModelInfo
from ipi_symplectic.units import KB


def random_model_file(
    path,
    symbols=("Al",),
    timestep=30.0,
    dtype="float64",
    seed=0,
    cutoff=4.5,
    strength=1.0,
    deep=False,
):
    """Write a randomly initialised model, whose forces are soft enough for its time step.

    A ``deep`` one has two layers and the gradient corrector.
    """
    numbers = tuple(sorted(atomic_numbers[symbol] for symbol in symbols))
    masses = {number: float(atomic_masses[number]) for number in numbers}
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        kinds = (2, "gradient") if deep else ()
        networks = Networks(len(numbers), Architecture(cutoff, 0.75 * cutoff, 6, 32, *kinds))
    softness = min(masses.values()) / 27 * (30 / timestep) ** 2
    networks.action.energy_scale.fill_(0.1 * strength * min(softness, 1))
    for environment in (networks.action.environment, networks.corrector.environment):
        environment.pair_force_scale.fill_(0.3)
        for mixer in environment.mixers:
            mixer.scale.fill_(0.5)
    info = ModelInfo(Path(path).stem, timestep, numbers, masses, has_impulse=True)
    write_model(Path(path), ModelFile(networks.to(getattr(torch, dtype)), info, {}))
    return path


def thermal_request(atoms, timestep=30.0, temperature=300.0, seed=0, rattle=0.08, **settings):
    """A request for these atoms, displaced at random and with thermal momenta."""
    rng = np.random.default_rng(seed)
    masses = atoms.get_masses()
    return StepRequest(
        numbers=atoms.numbers,
        masses=masses,
        cell=atoms.cell.array * atoms.pbc[:, None],
        positions=atoms.positions + rattle * rng.normal(size=(len(atoms), 3)),
        momenta=np.sqrt(KB * temperature * masses)[:, None] * rng.normal(size=(len(atoms), 3)),
        timestep=timestep,
        settings=SolverSettings(**settings),
    )


def aluminium(repeats=2):
    """Cubic cells of fcc aluminium."""
    return bulk("Al", a=4.02, cubic=True).repeat(repeats)


def advanced(request, result):
    return replace(
        request, positions=request.positions + result.dq, momenta=request.momenta + result.dp
    )


def symplectic_defect(stepper, request, size=1e-5):
    """The largest element of MᵀJM − J, with the Jacobian M from central differences."""
    state = np.stack([request.positions, request.momenta])
    kicks = size * np.eye(state.size).reshape(-1, *state.shape)
    starts = [
        replace(request, positions=q, momenta=p) for q, p in [*(state + kicks), *(state - kicks)]
    ]
    changes = np.array([[r.dq, r.dp] for r in stepper.step_batch(starts)]).reshape(
        2, state.size, -1
    )
    jacobian = np.eye(state.size) + (changes[0] - changes[1]).T / (2 * size)
    form = np.kron([[0, 1], [-1, 0]], np.eye(state.size // 2))
    return np.abs(jacobian.T @ form @ jacobian - form).max()
