"""A model's run against the potential's: species temperatures, g(r) and the vibrational spectrum.

The reference is short, so it differs from a long run by chance. Equally short parts of that run
show by how much.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import vesin
from ase.data import chemical_symbols

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.models.cells import completed

#: A reference may differ this many times as much as parts of the run do, plus this share.
_TIMES_CHANCE, _ALLOWED = 3.0, 0.02
_REACH, _BINS = 6.0, 60
_SPECTRUM_POINTS = 128
_LIGHT_SPEED = 2.99792458e-5  # cm/fs


@dataclass(frozen=True, eq=False)
class Comparison:
    """Curves of the model and of the reference, (curves, points), over the points ``x``.

    :param difference: the share of the area under the curves that is not common to both.
    :param limit: the largest difference that chance explains.
    """

    name: str
    labels: list[str]
    x: np.ndarray
    model: np.ndarray
    reference: np.ndarray
    difference: float
    limit: float


def compare(parts: Sequence[Trajectory], references: Sequence[Trajectory]) -> list[Comparison]:
    """Compare parts of a model's run with references that have the same frames and atoms."""
    first = parts[0]
    species = [chemical_symbols[z] for z in np.unique(first.numbers)]
    wavenumbers = np.fft.rfftfreq(_SPECTRUM_POINTS, first.interval) / _LIGHT_SPEED
    kinds = [
        ("species temperatures", ["kT"], np.arange(len(species)), _temperatures),
        ("g(r)", species, (np.arange(_BINS) + 0.5) * _REACH / _BINS, _pair_distributions),
        ("spectrum", species, wavenumbers, _spectra),
    ]
    found = []
    for name, labels, x, measure in kinds:
        own, theirs = (np.array([measure(t) for t in each]) for each in (parts, references))
        model, reference = own.mean(axis=0), theirs.mean(axis=0)
        chance = np.sqrt(np.mean([_difference(part, model) ** 2 for part in own]))
        limit = _TIMES_CHANCE * chance * np.sqrt(1 / len(own) + 1 / len(theirs)) + _ALLOWED
        difference = _difference(reference, model)
        found.append(Comparison(name, labels, x, model, reference, difference, float(limit)))
    return found


def _difference(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.abs(first - second).sum() / max((first + second).sum(), 1e-30))


def _members(trajectory: Trajectory) -> np.ndarray:
    """Return the weights (species, atoms) that average over each species."""
    members = np.unique(trajectory.numbers)[:, None] == trajectory.numbers
    return members / members.sum(axis=1, keepdims=True)


def _temperatures(trajectory: Trajectory) -> np.ndarray:
    """Each species' kinetic temperature over that of all atoms."""
    each = (trajectory.momenta**2).mean(axis=(0, 2)) / trajectory.masses
    return (_members(trajectory) @ each / each.mean())[None]


def _spectra(trajectory: Trajectory) -> np.ndarray:
    """Each species' share of its kinetic energy at each frequency."""
    window = np.hanning(len(trajectory.momenta) + 2)[1:-1, None, None]
    power = (np.abs(np.fft.rfft(window * trajectory.momenta, _SPECTRUM_POINTS, axis=0)) ** 2).sum(
        axis=2
    )
    spectra = _members(trajectory) @ power.T
    return spectra / spectra.sum(axis=1, keepdims=True)


def _pair_distributions(trajectory: Trajectory) -> np.ndarray:
    """The density of all atoms around one of each species, over its mean within the reach."""
    search = vesin.NeighborList(cutoff=_REACH, full_list=True, n_threads=1)
    box, periodic = completed(trajectory.cell), trajectory.cell.any(axis=1)
    edges, frames = np.linspace(0, _REACH, _BINS + 1), trajectory.positions[::3]
    counts = np.zeros((len(trajectory.numbers), _BINS))
    for positions in frames:
        first, distances = search.compute(positions, box, periodic, "id")
        np.add.at(counts, (first, np.minimum(distances / edges[1], _BINS - 1).astype(int)), 1)
    around = _members(trajectory) @ counts
    return around / np.diff(edges**3) * _REACH**3 / max(counts.sum(axis=1).mean(), 1e-30)
