"""A run as i-PI leaves it: properties, trajectories and checkpoints that share a prefix."""

import contextlib
import dataclasses
import glob
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.text import decode, read_bytes
from ipi_symplectic.io.xyz import ipi_unit, parse_xyz
from ipi_symplectic.units import FS, GPA, KB

_COLUMN = re.compile(r"^# col\S+ +(\d+)(?:-(\d+))? *--> (.*?) *(?:: .*)?$", re.MULTILINE)
#: By the start of a property's name: its dimension, and the unit used here in ASE's units.
_UNITS = {
    "time": ("time", 1000 * FS),
    "conserved": ("energy", 1.0),
    "potential": ("energy", 1.0),
    "kinetic": ("energy", 1.0),
    "temperature": ("temperature", 1.0),
    "volume": ("volume", 1.0),
    "pressure": ("pressure", GPA),
}


@dataclass(frozen=True, eq=False)
class Trajectory:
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

    def frames(self, selection: slice | np.ndarray) -> "Trajectory":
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
        self, tables: Sequence[Path], stem: Path, skip: float, elements: Mapping[str, str] | None
    ) -> None:
        table = max(tables, key=lambda path: "--> conserved" in _beginning(path))
        self.table, self._stem, self._elements = table, stem, elements
        self._system = _checkpoint_system(stem)
        self._all_columns = self._timed_columns(table)
        times = self._all_columns["time"]
        self._start = times[0] + skip / 1000 - 1e-7 * abs(times[-1])
        if times[-1] < self._start:
            raise InputError(f"{table} covers {np.ptp(times):g} ps, less than is to be skipped")
        self.columns = _rows(self._all_columns, times >= self._start)
        files = [self.columns]
        for other in (path for path in tables if path != table):
            with contextlib.suppress(InputError):  # It has no clock, or no line yet.
                columns = self._timed_columns(other)
                files.append(_rows(columns, columns["time"] >= self._start))
        self.series = {
            name: (columns["time"], values)
            for columns in sorted(files, key=lambda columns: len(columns["time"]))
            for name, values in columns.items()
            if len(values)
        }

    def _timed_columns(self, table: Path) -> dict[str, np.ndarray]:
        columns = _read_table(table)
        if "time" not in columns:
            if "step" not in columns or self._checkpoint_timestep is None:
                raise InputError(f"{table} has no time column; add time to its <properties>")
            columns["time"] = columns["step"] * self._checkpoint_timestep
        return _rows(columns, _without_repeats(columns["time"]))

    @cached_property
    def atoms(self) -> int | None:
        """The number of atoms, if a checkpoint or a trajectory tells it."""
        if self._system is not None and (beads := self._system.find("beads")) is not None:
            return int(beads.attrib["natoms"])
        trajectory = self.positions or self.momenta
        return None if trajectory is None else len(trajectory.numbers)

    @cached_property
    def positions(self) -> Trajectory | None:
        """The trajectory of positions, if there is one in xyz or ASE's format."""
        return self._trajectory("positions|x_centroid")

    @cached_property
    def momenta(self) -> Trajectory | None:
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
            freedom = 3 * (1 - held * masses / masses.sum())
            groups = {symbol: momenta.members(symbol) for symbol in species if len(species) > 1}
            for name, group in ({"all": masses > 0} | groups).items():
                values = kinetic[:, group].sum(axis=1) / (KB * freedom[group].sum())
                found.setdefault(name, (momenta.times, values))
        return found

    @cached_property
    def _checkpoint_timestep(self) -> float | None:
        text = None if self._system is None else self._system.findtext(".//dynamics/timestep")
        return None if text is None else float(text) * ipi_unit("time", "atomic_unit") / FS / 1000

    def _times_of(self, steps: np.ndarray) -> np.ndarray:
        columns = self._all_columns
        if "step" in columns and np.ptp(columns["step"]) > 0:
            timestep = np.ptp(columns["time"]) / np.ptp(columns["step"])
            return columns["time"][0] + (steps - columns["step"][0]) * timestep
        if self._checkpoint_timestep is None:
            raise InputError(
                f"the time step of {self._stem} is unknown; write both step and time in its "
                "<properties>, or keep its RESTART beside it"
            )
        return columns["time"][0] + (steps - steps[0]) * self._checkpoint_timestep

    def _trajectory(self, quantities: str) -> Trajectory | None:
        pattern = re.compile(rf"\s*\d+\s*\n.*Step:.*\b({quantities})\{{")
        paths = [path for path in _family(self._stem) if pattern.match(_beginning(path))]
        frames = _read_whole_frames(paths[0], self._elements) if paths else []
        if not frames:
            return None
        steps = np.array([frame.info["step"] for frame in frames])
        frames = [
            frame for frame, kept in zip(frames, _without_repeats(steps), strict=True) if kept
        ]
        masses, periodic = frames[0].get_masses(), "xyz"
        if self._system is not None and self.atoms == len(masses):
            stored = re.findall(r"[^\s,\[\]]+", self._system.findtext("beads/m", ""))
            masses = np.array(stored, dtype=float) * ipi_unit("mass", "atomic_unit")
            periodic = self._system.findtext(".//symplectic/periodic", periodic)
        holds = frames[0].info["holds"]
        vectors = np.array([frame.arrays[holds] for frame in frames])
        trajectory = Trajectory(
            times=self._times_of(np.array([frame.info["step"] for frame in frames])),
            numbers=frames[0].numbers,
            masses=masses,
            cells=np.array([frame.cell.array for frame in frames]),
            vectors=vectors * masses[:, None] if holds == "velocities" else vectors,
            periodic=tuple(axis in periodic for axis in "xyz"),
        )
        late = trajectory.times >= self._start
        return trajectory.frames(late) if late.any() else None


def read_run(
    prefix: str | Path, skip: float = 0.0, elements: Mapping[str, str] | None = None
) -> Run:
    """Read the outputs that begin with ``prefix``; it may also be their folder or properties file.

    The run may still be going on, and may have been restarted from an earlier checkpoint.

    :param skip: the time in fs to leave out at the start.
    :param elements: the element of each label that is ambiguous.
    """
    prefix = Path(prefix)
    candidates = [path for path in _family(prefix) if _is_table(path)]
    if candidates:
        stem = prefix
    else:
        near = sorted(prefix.glob("[!#]*")) if prefix.is_dir() else [prefix]
        candidates = [path for path in near if _is_table(path)]
        stems = sorted({path.with_suffix("") for path in candidates})
        if len(stems) > 1:
            raise InputError(f"{prefix} holds several runs; name one: {', '.join(map(str, stems))}")
        if not stems:
            raise InputError(
                f"found no i-PI properties file for {prefix}; give the prefix of <output>, with "
                "its folder, as in demo/symplectic/run"
            )
        stem = stems[0]
    return Run(candidates, stem, skip, elements)


def _family(stem: Path) -> list[Path]:
    if not stem.name:
        return []
    return sorted(stem.parent.glob(glob.escape(stem.name) + ".*"))


def _beginning(path: Path) -> str:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return decode(file.read(16384)) or ""
    return ""


def _is_table(path: Path) -> bool:
    return bool(_COLUMN.search(_beginning(path)))


def _whole_lines(path: Path) -> list[str]:
    """Leave out a last line that i-PI is still writing."""
    return (decode(read_bytes(path)) or "").split("\n")[:-1]


def _read_table(path: Path) -> dict[str, np.ndarray]:
    lines = _whole_lines(path)
    data = [line for line in lines if line.strip() and not line.startswith("#")]
    if not data:
        raise InputError(f"{path} holds no line of numbers yet")
    headers = _COLUMN.findall("\n".join(line for line in lines if line.startswith("#")))
    try:
        rows = np.loadtxt(data, ndmin=2)
    except ValueError as error:
        raise InputError(
            f"{path} is damaged, or its columns changed in a restart: {error}"
        ) from None
    if rows.shape[1] != max(int(last or first) for first, last, _ in headers):
        raise InputError(f"{path} has {rows.shape[1]} columns, which its header does not match")
    columns = {}
    for first, last, spelling in headers:
        values = rows[:, int(first) - 1 : int(last)] if last else rows[:, int(first) - 1]
        name = re.sub(r"\{.*?\}|\s", "", spelling)
        kind = re.split(r"[_(]", name)[0]
        if kind in _UNITS:
            (dimension, size), unit = _UNITS[kind], re.search(r"\{\s*(.*?)\s*\}", spelling)
            values = values * (ipi_unit(dimension, unit[1] if unit else "atomic_unit") / size)
        columns[name] = values
    return columns


def _read_whole_frames(path: Path, elements: Mapping[str, str] | None) -> list[Atoms]:
    lines = _whole_lines(path)
    length = int(lines[0]) + 2
    try:
        return list(parse_xyz("\n".join(lines[: len(lines) // length * length]), elements))
    except InputError as error:
        raise InputError(f"cannot read {path}: {error}") from error


def _without_repeats(clock: np.ndarray) -> np.ndarray:
    """Mark the entries that no restart from an earlier checkpoint has written again."""
    earliest_later = np.minimum.accumulate(np.append(clock[1:], np.inf)[::-1])[::-1]
    # The time in a checkpoint is rounded, so a repeated entry's may differ in the last digits.
    return clock + 1e-7 * np.abs(clock) < earliest_later


def _rows(columns: dict[str, np.ndarray], selection: np.ndarray) -> dict[str, np.ndarray]:
    return {name: values[selection] for name, values in columns.items()}


def _checkpoint_system(stem: Path) -> ElementTree.Element | None:
    """Return the ``<system>`` that wrote these outputs, from any checkpoint beside them."""
    for path in [stem.parent / "RESTART", *sorted(stem.parent.glob("[!#]*"))]:
        if path.suffix in (".xml", ".log") or not re.match(r"\s*<(!--|simul)", _beginning(path)):
            continue
        with contextlib.suppress(ElementTree.ParseError):
            root = ElementTree.parse(path).getroot()
            output = root.find("output")
            prefix = "i-pi" if output is None else output.get("prefix", "i-pi")
            for system in root.iterfind("system"):
                if "_".join(filter(None, [system.get("prefix"), prefix])) == stem.name:
                    return system
    return None
