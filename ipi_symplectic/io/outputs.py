"""A run as i-PI leaves it: properties, trajectories and checkpoints that share a prefix."""

import contextlib
import dataclasses
import glob
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from ase.data import chemical_symbols

from ipi_symplectic.errors import InputError
from ipi_symplectic.io import tables
from ipi_symplectic.io.checkpoints import SystemNode, system_that_wrote
from ipi_symplectic.io.frames import iter_frames
from ipi_symplectic.io.text import CutOff, beginning, plain_name
from ipi_symplectic.units import KB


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


class Run:
    """The outputs of one system. Trajectories are read when they are first asked for.

    :ivar columns: the properties by name without units, as in ``temperature(O)``; in eV, ps, K,
        Å³ and GPa for energies, ``time``, temperatures, ``volume`` and pressures, and else as
        written. There is always a ``time``. They are from the file that holds ``conserved``.
    :ivar series: the times and values of each property, from the file that writes it most often.
    """

    def __init__(
        self,
        files: Sequence[Path],
        stem: Path,
        system: SystemNode | None,
        skip: float,
        elements: Mapping[str, str] | None,
    ) -> None:
        paths = list(filter(tables.is_table, files))
        table = max(paths, key=lambda path: "--> conserved" in beginning(path))
        self.table, self.stem, self._files, self._system = table, stem, files, system
        self._elements = (system.label_elements() if system else {}) | dict(elements or {})
        self._tables = [self._timed_columns(table)]
        for other in (path for path in paths if path != table):
            with contextlib.suppress(InputError):  # It has no clock, or no line yet.
                self._tables.append(self._timed_columns(other))
        times = self._tables[0]["time"]
        self._start = times[0] + skip / 1000 - 1e-7 * abs(times[-1])
        if times[-1] < self._start:
            raise InputError(f"{table} covers {np.ptp(times):g} ps, less than is to be skipped")
        late = [tables.select(columns, columns["time"] >= self._start) for columns in self._tables]
        self.columns = late[0]
        self.series = {
            name: (columns["time"], values)
            for columns in sorted(late, key=lambda columns: len(columns["time"]))
            for name, values in columns.items()
            if len(values)
        }

    def _timed_columns(self, table: Path) -> tables.Columns:
        columns = tables.read_table(table)
        if "step" in columns:
            columns = tables.select(columns, tables.without_repeats(columns["step"]))
        if "time" not in columns:
            if "step" not in columns or self._constant_timestep is None:
                raise InputError(
                    f"{table} has no time column, and no checkpoint shows that one time step "
                    "served the whole run; add time to its <properties>"
                )
            columns["time"] = columns["step"] * self._constant_timestep
        if not np.isfinite(columns["time"]).all():
            raise InputError(f"{table} is damaged: some of its times are not numbers")
        return tables.select(columns, tables.without_repeats(columns["time"]))

    @cached_property
    def atoms(self) -> int | None:
        """The number of atoms, if a checkpoint or a trajectory tells it."""
        if self._system is not None and (masses := self._system.masses) is not None:
            return len(masses)
        trajectory = self.positions or self.momenta
        return None if trajectory is None else len(trajectory.numbers)

    @cached_property
    def positions(self) -> Frames | None:
        """The trajectory of positions, if there is one in xyz or ASE's format."""
        return self._trajectory("positions|x_centroid")

    @cached_property
    def momenta(self) -> Frames | None:
        """Likewise for momenta or velocities."""
        return self._trajectory("momenta|p_centroid|velocities|v_centroid")

    def temperatures(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Return times in ps and temperatures in K: of ``all`` atoms, and of each species."""
        found = {}
        for name, series in self.series.items():
            if match := re.fullmatch(r"temperature(?:\((?:atom=)?([^=;]+)\))?", name):
                found[match[1] or "all"] = series
        momenta = self.momenta if set(found) <= {"all"} else None
        if momenta is not None:
            masses, species = momenta.masses, momenta.species
            kinetic = np.square(momenta.vectors).sum(axis=2) / masses
            # A centre of mass at rest takes three degrees of freedom, shared out by mass.
            total = np.square(momenta.vectors.sum(axis=1)).sum(axis=1) / masses.sum()
            held = len(masses) > 1 and bool((total < 1e-6 * kinetic.mean()).all())
            freedom = 3 * (1 - masses / masses.sum()) if held else np.full(len(masses), 3)
            groups = {symbol: momenta.members(symbol) for symbol in species if len(species) > 1}
            for name, group in ({"all": masses > 0} | groups).items():
                values = kinetic[:, group].sum(axis=1) / (KB * freedom[group].sum())
                found.setdefault(name, (momenta.times, values))
        return found

    @cached_property
    def _constant_timestep(self) -> float | None:
        """The checkpoint's time step in ps, if its clock shows that no restart has changed it."""
        if self._system is None or not self._system.has_state:
            return None
        timestep, step = self._system.time(".//dynamics/timestep"), self._system.step
        clock = self._system.time("ensemble/time") or 0.0
        steady = (
            timestep is not None and abs(clock - step * timestep) <= 1.01 * timestep + 1e-7 * clock
        )
        return timestep if steady else None

    def _times_of(self, steps: np.ndarray) -> np.ndarray:
        clocks = [columns for columns in self._tables if len(columns.get("step", ())) > 1]
        if clocks:
            finest = max(clocks, key=lambda columns: len(columns["step"]))
            return tables.times_of(steps, finest["step"], finest["time"])
        if self._constant_timestep is None:
            raise InputError(
                f"the times of the frames of {self.stem} are unknown; write both step and time in "
                "its <properties>, or keep its RESTART beside it"
            )
        return steps * self._constant_timestep

    def _trajectory(self, quantities: str) -> Frames | None:
        pattern = re.compile(rf"\s*\d+\s*\n.*Step:.*\b({quantities})\{{")
        path = next((path for path in self._files if pattern.match(beginning(path))), None)
        if path is None:
            return None
        first, steps, cells, frames = None, [], [], []
        with contextlib.suppress(CutOff):  # i-PI is still writing the last frame.
            for atoms in iter_frames(path, self._elements, whole_lines=True):
                first = atoms if first is None else first
                if len(atoms) != len(first) or "step" not in atoms.info:
                    raise InputError(f"{path} holds frames of more than one run")
                steps.append(atoms.info["step"])
                cells.append(atoms.cell.array)
                frames.append(atoms.arrays[atoms.info["holds"]])
        if first is None:
            return None
        stored = self._system.masses if self._system else None
        masses = stored if stored is not None and len(stored) == len(first) else first.get_masses()
        vectors = np.array(frames)
        trajectory = Frames(
            times=self._times_of(np.array(steps)),
            numbers=first.numbers,
            masses=masses,
            cells=np.array(cells),
            vectors=vectors * masses[:, None] if first.info["holds"] == "velocities" else vectors,
            periodic=self._system.pbc if self._system else (True, True, True),
        )
        kept = tables.without_repeats(np.array(steps)) & (trajectory.times >= self._start)
        return trajectory.frames(kept) if kept.any() else None


def read_run(
    prefix: str | Path, skip: float = 0.0, elements: Mapping[str, str] | None = None
) -> Run:
    """Read the outputs that begin with ``prefix``; it may also be their folder or properties file.

    The run may still be going on, and may have been restarted from an earlier checkpoint. The
    result has the properties in ``columns`` and ``series``, and the trajectories in ``positions``
    and ``momenta``.

    :param skip: the time in fs to leave out at the start.
    :param elements: the element of each label that is ambiguous.
    """
    stem = Path(prefix)
    system, files = _outputs(stem)
    if not any(map(tables.is_table, files)):
        stem = _only_stem(stem)
        system, files = _outputs(stem)
    if tables.is_table(Path(prefix)) and stem != Path(prefix):
        files = list(dict.fromkeys([Path(prefix), *files]))
    return Run(files, stem, system, skip, elements)


def _outputs(stem: Path) -> tuple[SystemNode | None, list[Path]]:
    system = system_that_wrote(stem) if stem.name else None
    return system, tables.own_files(stem, system.filenames if system else ())


def _only_stem(place: Path) -> Path:
    """Return the prefix of the one run that a folder, a properties file or part of a name means."""
    if place.is_dir():
        near = sorted(place.glob("[!#]*"))
    elif place.is_file():
        near = [place]
    else:
        near = sorted(place.parent.glob(f"{glob.escape(place.name)}.*"))
    found = [path.with_name(plain_name(path)) for path in near if tables.is_table(path)]
    stems = sorted({path.with_suffix("") for path in found})
    if len(stems) > 1:
        names = ", ".join(shlex.quote(str(stem)) for stem in stems)
        raise InputError(f"{place} holds several runs; name one: {names}")
    if not stems or not any(map(tables.is_table, [place, *tables.own_files(stems[0])])):
        raise InputError(
            f"found no i-PI properties file for {place}; give the prefix of <output>, with its "
            "folder, as in demo/symplectic/run"
        )
    if not place.exists() and system_that_wrote(stems[0]):
        raise InputError(f"found no outputs of {place}, but those of another run, {stems[0]}")
    return stems[0]
