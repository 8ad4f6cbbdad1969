"""A model's run against the potential's: species temperatures, g(r) and the vibrational spectrum.

The reference is short, so it differs from a long run by chance. Equally short parts of that run
show by how much.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from ase.data import chemical_symbols

from ipi_symplectic.analysis.distribution import pair_histogram
from ipi_symplectic.analysis.limits import SIGNIFICANT
from ipi_symplectic.analysis.spectrum import vibrational_spectra
from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.models.cells import completed

#: A reference may differ by this share more than chance explains.
_ALLOWED = 0.02
#: The bins of g(r), in Å.
_EDGES = np.linspace(0, 6, 61)
_SPECTRUM_POINTS = 128


@dataclass(frozen=True, eq=False)
class Comparison:
    """Curves of the model and of the reference, (curves, points), over the points ``x``.

    :param difference: the share of the area under the curves that is not common to both.
    :param limit: the largest difference that chance explains.
    """

    name: str
    names: list[str]
    x: np.ndarray
    model: np.ndarray
    reference: np.ndarray
    difference: float
    limit: float


def compare(parts: Sequence[Trajectory], references: Sequence[Trajectory]) -> list[Comparison]:
    """Compare parts of a model's run with references that have the same frames and atoms."""
    species = [chemical_symbols[z] for z in np.unique(parts[0].numbers)]
    kinds = [
        ("species temperatures", ["kT"], _temperatures),
        ("g(r)", species, _pair_distributions),
        ("spectrum", species, _spectra),
    ]
    found = []
    for name, names, measure in kinds:
        x = measure(parts[0])[0]
        own, theirs = (np.array([measure(t)[1] for t in each]) for each in (parts, references))
        model, reference = own.mean(axis=0), theirs.mean(axis=0)
        chance = np.sqrt(np.mean([_difference(part, model) ** 2 for part in own]))
        limit = SIGNIFICANT * chance * np.sqrt(1 / len(own) + 1 / len(theirs)) + _ALLOWED
        difference = _difference(reference, model)
        found.append(Comparison(name, names, x, model, reference, difference, float(limit)))
    return found


def _difference(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.abs(first - second).sum() / max((first + second).sum(), 1e-30))


def _members(trajectory: Trajectory) -> np.ndarray:
    """Return the weights (species, atoms) that average over each species."""
    members = np.unique(trajectory.numbers)[:, None] == trajectory.numbers
    return members / members.sum(axis=1, keepdims=True)


def _temperatures(trajectory: Trajectory) -> tuple[np.ndarray, np.ndarray]:
    """Each species' kinetic temperature over that of all atoms."""
    each = (trajectory.momenta**2).mean(axis=(0, 2)) / trajectory.masses
    ratios = _members(trajectory) @ each / each.mean()
    return np.arange(len(ratios)), ratios[None]


def _spectra(t: Trajectory) -> tuple[np.ndarray, np.ndarray]:
    """Each species' share of its kinetic energy at each frequency."""
    sizes = (len(t.momenta), _SPECTRUM_POINTS)
    wavenumbers, power = vibrational_spectra(t.momenta, t.masses, t.interval, *sizes)
    spectra = _members(t) @ power.T
    return wavenumbers, spectra / spectra.sum(axis=1, keepdims=True)


def _pair_distributions(t: Trajectory) -> tuple[np.ndarray, np.ndarray]:
    """The density of all atoms around one of each species, over its mean within the last bin."""
    _, kinds, members = np.unique(t.numbers, return_inverse=True, return_counts=True)
    box, periodic = completed(t.cell), t.cell.any(axis=1)
    frames = [pair_histogram(kinds, q, box, periodic, _EDGES) for q in t.positions[::3]]
    counts = np.sum(frames, axis=(0, 2))
    density = max(counts.sum(), 1e-30) / len(kinds) / _EDGES[-1] ** 3
    return (_EDGES[1:] + _EDGES[:-1]) / 2, counts / members[:, None] / np.diff(_EDGES**3) / density
