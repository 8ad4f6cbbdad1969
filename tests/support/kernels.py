"""Random networks of any shape, and random systems, on which each kernel meets its oracle."""

from dataclasses import replace

import numpy as np
import torch
from ase.data import atomic_masses

from ipi_symplectic import Ring, SolverSettings, StepRequest
from ipi_symplectic.mechanics.ring import as_ring
from ipi_symplectic.models.architecture import Architecture
from ipi_symplectic.models.builtin.explicit.composition import ExplicitNetworks
from ipi_symplectic.models.builtin.explicit.pair_kicks import INTERVALS
from ipi_symplectic.models.builtin.implicit.networks import Networks
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.models.interface import Charges, ModelInfo
from ipi_symplectic.units import FS, KB

ELEMENTS = (1, 8, 13, 14, 29)
TIMESTEP, CUTOFF = 5.0, 4.5
GEOMETRIES = ("triclinic", "tiny cell", "slab", "wire", "cluster", "lone atoms", "far images")


def random_stored(seed, species=2, radial=6, width=32, layers=1, corrector="gated"):
    """A model in which every weight and every normalisation has a value of its own."""
    numbers = ELEMENTS[:species]
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        networks = Networks(species, Architecture(CUTOFF, 3.4, radial, width, layers, corrector))
    return _randomised(networks, numbers, seed)


def random_explicit(seed, species=2, radial=6, width=32, numbers=None, timestep=TIMESTEP):
    """An explicit model like that. It vouches for pairs down to about 1 Å."""
    rng, numbers = np.random.default_rng(seed), numbers or ELEMENTS[:species]
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        shape = Architecture(CUTOFF, 3.7, radial, width, kind="explicit")
        networks = ExplicitNetworks(len(numbers), shape)
    stored, kinds = _randomised(networks, numbers, seed, timestep), (len(numbers), len(numbers))
    r = 3.7 * (np.arange(INTERVALS) - 1) / INTERVALS
    waves = np.cos(rng.uniform(1, 3, (*kinds, 1)) * r + rng.uniform(0, 6, (*kinds, 1)))
    points = (0.3 * waves + 20 * np.exp(-2 * r)) * (1 - (r / 3.7) ** 2) ** 2
    stored.weights["pairs.control_points"][...] = points + points.swapaxes(0, 1)
    nearest = rng.uniform(0.4, 0.55, kinds)
    stored.weights["pairs.nearest"][...] = nearest + nearest.T
    stored.weights["familiarity.mean"][...] = rng.normal(size=(len(numbers), 1))
    stored.weights["familiarity.limit"][...] = rng.uniform(1e3, 2e3, len(numbers))
    return stored


def _randomised(networks, numbers, seed, timestep=TIMESTEP):
    rng, explicit = np.random.default_rng(seed), isinstance(networks, ExplicitNetworks)
    masses = {number: float(atomic_masses[number]) for number in numbers}
    info = ModelInfo(
        f"random-{seed}", timestep, numbers, masses, has_impulse=True, explicit=explicit
    )
    stored = ModelFile(networks, info, {}).stored()
    for name, weight in stored.weights.items():
        noise, last = rng.normal(size=weight.shape), name.rpartition(".")[2]
        if last in ("scale", "pair_force_scale"):
            weight[...] = 0.3 * np.exp(0.3 * noise)
        elif last in ("scales", "velocity_scale"):
            weight[...] = (2.0 if last == "scales" else 0.3) * np.exp(0.2 * noise)
        elif last in ("path", "kicks", "drifts", "first_bias") or name.endswith("mixers.0.mean"):
            weight[...] = 0.5 * noise
        elif last == "log_inner":
            weight += 0.1 * noise
        elif last == "jerk":
            weight[...] = 0.3 * noise
    return stored


def random_request(seed, geometry, species=2, atoms=11, **settings):
    """Atoms near the sites of a grid, so that none overlap. Some species may be absent."""
    rng = np.random.default_rng(seed)
    atoms = min(atoms, 2) if geometry == "tiny cell" else atoms
    side = int(np.ceil(atoms ** (1 / 3) - 1e-9))
    spacing = {"tiny cell": 1.5 if side > 1 else 2.3, "lone atoms": 9.0}.get(geometry, 2.3)
    cell = side * spacing * (np.eye(3) + 0.12 * rng.normal(size=(3, 3)))
    sites = np.array(np.unravel_index(rng.permutation(side**3)[:atoms], (side,) * 3)).T
    positions = sites @ cell / side + 0.12 * rng.normal(size=(atoms, 3))
    if geometry == "far images":
        positions += rng.integers(-3000, 3000, positions.shape) @ cell
    open_directions = {"slab": 1, "wire": 2, "cluster": 3, "lone atoms": 3}.get(geometry, 0)
    cell[rng.permutation(3)[:open_directions]] = 0
    numbers = rng.choice(rng.choice(ELEMENTS[:species], species), atoms)
    masses = atomic_masses[numbers]
    momenta = np.sqrt(KB * 600 * masses)[:, None] * rng.normal(size=(atoms, 3))
    state = (numbers, masses, cell, positions, momenta)
    return StepRequest(*state, TIMESTEP, SolverSettings(**settings), impulse=True)


def with_beads(request, beads=3, temperature=900.0, seed=0):
    """The same atoms as a ring polymer whose beads have spread a little."""
    rng = np.random.default_rng(seed)
    ring = as_ring(request, Ring(beads, temperature), rng)
    free = None if request.free is None else np.tile(request.free, (beads, 1))
    spread = ring.positions + 0.05 * rng.normal(size=ring.positions.shape)
    return replace(ring, positions=spread, impulse=request.impulse, free=free)


def dimer(distance, closing):
    """Two oxygens in vacuum, which would come this much closer in a step of free flight."""
    masses, momenta = np.full(2, 15.999), np.zeros((2, 3))
    momenta[:, 0] = np.array([0.5, -0.5]) * closing * masses / (TIMESTEP * FS)
    positions = np.array([[0.0, 0, 0], [distance, 0, 0]])
    request = random_request(0, "cluster", atoms=2)
    return replace(
        request, numbers=np.full(2, 8), masses=masses, positions=positions, momenta=momenta
    )


def charged(stored, width=1.5):
    """The same model with charges, which no system of ``random_request`` adds up to zero."""
    values = dict(zip(stored.info.numbers, (0.9, -1.3, 1.1, -0.7, 0.5), strict=False))
    return replace(stored, info=replace(stored.info, charges=Charges(values, width, 0.97)))
