"""A run's outputs, whichever program wrote them."""

import dataclasses
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from ase.data import chemical_symbols

from ipi_symplectic.errors import InputError
from ipi_symplectic.io import tables
from ipi_symplectic.io.mends import Mend
from ipi_symplectic.mechanics.thermal import kinetic_energy, kinetic_temperature

#: A restart rounds the cell, so a fixed volume may change by up to this share.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Frames:
    """Frames of n atoms.

    :param times: (t,) in ps.
    :param numbers: (n,).
    :param masses: (n,) in u.
    :param cells: lattice vectors in rows, (t, 3, 3) in Å.
    :param vectors: (t, n, 3): unwrapped positions in Å, or momenta in √(eV·u).
    :param periodic: along each lattice vector.
    """

    times: np.ndarray
    numbers: np.ndarray
    masses: np.ndarray
    cells: np.ndarray
    vectors: np.ndarray
    periodic: tuple[bool, ...] = (True, True, True)

    @property
    def species(self) -> list[str]:
        """The element symbols, in alphabetical order."""
        return sorted(chemical_symbols[number] for number in set(self.numbers.tolist()))

    def members(self, symbol: str) -> np.ndarray:
        """Return which atoms are of this element, (n,)."""
        if symbol not in self.species:
            raise InputError(f"the trajectory has {', '.join(self.species)}, but no {symbol}")
        return self.numbers == chemical_symbols.index(symbol)

    def frames(self, selection: slice | np.ndarray) -> "Frames":
        """Return some of the frames."""
        parts = {name: getattr(self, name)[selection] for name in ("times", "cells", "vectors")}
        return dataclasses.replace(self, **parts)


@dataclass
class Messages:
    """The error that ended a run, and its warnings, in the words of its log."""

    error: str | None = None
    warnings: list[str] = dataclasses.field(default_factory=list)


class Run:
    """The outputs of one system. Trajectories are read when they are first asked for.

    :ivar columns: the properties by name without units, as in ``temperature(O)``; in eV, ps, K,
        Å³ and GPa for energies, ``time``, temperatures, ``volume`` and pressures, and else as
        written. There is always a ``time``. They are from the file that holds ``conserved``.
    :ivar series: the times and values of each property, from the file that writes it most often.
    """

    def __init__(
        self, table: Path, stem: Path, every: Sequence[tables.Columns], skip: float
    ) -> None:
        """Take the columns of each file, first those of ``table``, and the fs to leave out."""
        self.table, self.stem, times = table, stem, every[0]["time"]
        self._start = times[0] + skip / 1000 - 1e-7 * abs(times[-1])
        if times[-1] < self._start:
            raise InputError(f"{table} covers {np.ptp(times):g} ps, less than is to be skipped")
        late = [tables.select(columns, columns["time"] >= self._start) for columns in every]
        self.columns = late[0]
        self.series = {
            name: (columns["time"], values)
            for columns in sorted(late, key=lambda columns: len(columns["time"]))
            for name, values in columns.items()
            if len(values)
        }

    @cached_property
    def atoms(self) -> int | None:
        """The number of atoms, if the outputs tell it."""
        return None

    @property
    def beads(self) -> int:
        """Those of each atom, as far as the outputs tell."""
        return 1

    @property
    def has_damped_modes(self) -> bool:
        """Whether PILE damps the internal modes of ring polymers."""
        return False

    @property
    def has_only_centroids(self) -> bool:
        """Whether ``positions`` are the centroids of ring polymers."""
        return False

    @property
    def labels(self) -> dict[str, int]:
        """The number of atoms with each label, if a checkpoint tells it."""
        return {}

    @cached_property
    def positions(self) -> Frames | None:
        """The trajectory of positions, if there is one that can be read."""
        return None

    @cached_property
    def momenta(self) -> Frames | None:
        """Likewise for momenta or velocities."""
        return None

    @cached_property
    def messages(self) -> Messages:
        """What its log holds against it."""
        return Messages()

    @cached_property
    def counts(self) -> dict[str, float]:
        """What its checks have counted since its start, by the names in a checkpoint."""
        return {}

    @cached_property
    def mends(self) -> list[Mend]:
        """Those that ``run`` has made of its model."""
        return []

    @property
    def hides_work(self) -> bool:
        """Whether forces or heat that its outputs do not show may have changed ``conserved``."""
        return False

    @property
    def cell_moves(self) -> bool:
        """Whether the volume was written, and changes."""
        volumes = self.series["volume"][1] if "volume" in self.series else 0.0
        return bool(np.ptp(volumes) > _ROUNDING * np.max(volumes))

    def sampled_temperature(self) -> float:
        """Return the temperature in K whose Boltzmann distribution only the steps' errors disturb.

        :raises InputError: with the reason, if the run has other ways to miss that distribution.
        """
        raise NotImplementedError

    def advice(self, needed: str) -> str:
        """Say how to make a run write ``conserved``, or ``positions``."""
        raise NotImplementedError

    def temperatures(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Return times in ps and temperatures in K: of ``all`` atoms, and of each species."""
        found = {}
        for name, series in self.series.items():
            if match := re.fullmatch(r"temperature(?:\((?:atom=)?([^=;]+)\))?", name):
                found[match[1] or "all"] = series
        momenta = self.momenta if set(found) <= {"all"} else None
        if momenta is not None:
            masses, species = momenta.masses, momenta.species
            # A centre of mass at rest takes three degrees of freedom, shared out by mass.
            total = kinetic_energy(momenta.vectors.sum(axis=1, keepdims=True), masses.sum()[None])
            each = kinetic_energy(momenta.vectors, masses).mean() / len(masses)
            held = len(masses) > 1 and bool((total < 1e-6 * each).all())
            freedom = 3 * (1 - masses / masses.sum()) if held else np.full(len(masses), 3)
            groups = {symbol: momenta.members(symbol) for symbol in species if len(species) > 1}
            for name, group in ({"all": masses > 0} | groups).items():
                values = kinetic_temperature(
                    momenta.vectors[:, group], masses[group], freedom[group].sum()
                )
                found.setdefault(name, (momenta.times, values))
        return found
