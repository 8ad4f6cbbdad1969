"""A run as i-PI leaves it: properties, trajectories and checkpoints that share a prefix."""

import contextlib
import glob
import re
import shlex
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from ipi_symplectic.errors import InputError
from ipi_symplectic.io import tables
from ipi_symplectic.io.frames import iter_frames
from ipi_symplectic.io.ipi_xml import SystemNode, system_that_wrote
from ipi_symplectic.io.lammps_log import LammpsRun, is_lammps_log
from ipi_symplectic.io.mends import Mend, MendFiles
from ipi_symplectic.io.run import Frames, Messages, Run
from ipi_symplectic.io.sampling import sampled_temperature
from ipi_symplectic.io.text import CutOff, beginning, plain_name, read_lines

#: In i-PI's log: its start, the prefix in its input, and what ends a run or warns of a step.
_BANNER = "A Universal Force Engine"
_PREFIX = re.compile(r"<output [^>]*prefix=.(?:[^'\"]*/)?([^'\"]*)")
_ERROR = re.compile(r"(?:@symplectic: error: |(?=I-PI reports a problem))(.*)")
_WARNING = re.compile(r"!W! @symplectic: (?!summary)(.*\(step \d+.*)")
#: The seconds within which the files of one run are last written.
_SAME_RUN = 2.0


class IpiRun(Run):
    """The outputs of one of i-PI's systems."""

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
        self._files, self._system = files, system
        self._elements = (system.label_elements() if system else {}) | dict(elements or {})
        self._tables = [self._timed_columns(table)]
        for other in (path for path in paths if path != table):
            with contextlib.suppress(InputError):  # It has no clock, or no line yet.
                self._tables.append(self._timed_columns(other))
        super().__init__(table, stem, self._tables, skip)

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

    @property
    def beads(self) -> int:
        """Those of each atom, if the input or a checkpoint lies beside the outputs."""
        return self._system.beads if self._system else 1

    @property
    def has_damped_modes(self) -> bool:
        return bool(self._system and self.beads > 1 and self._system.thermostat.startswith("pile"))

    @property
    def labels(self) -> dict[str, int]:
        return Counter(self._system.labels if self._system else ())

    @cached_property
    def positions(self) -> Frames | None:
        """The trajectory of the first bead, or else of the centroid, in xyz or ASE's format."""
        return self._trajectory("positions") or self._trajectory("x_centroid")

    @property
    def has_only_centroids(self) -> bool:
        return self.beads > 1 and self._file_of("positions") is None

    @cached_property
    def momenta(self) -> Frames | None:
        """Likewise for momenta or velocities, but a bead's are too hot to stand for its atom's."""
        of_beads = "|momenta|velocities" if self.beads == 1 else ""
        return self._trajectory(f"p_centroid|v_centroid{of_beads}")

    @cached_property
    def messages(self) -> Messages:
        """Those of the last start of i-PI that wrote these outputs, in the logs beside them."""
        beside = [path for path in self.table.parent.glob("[!#.]*") if path.is_file()]
        logs = sorted(filter(_is_ipi_log, beside), key=_written)
        latest = max(map(_written, filter(tables.is_table, self._files)))
        is_newest = max(map(_written, filter(tables.is_table, beside))) < latest + _SAME_RUN
        for log in reversed(logs):
            starts = "".join(read_lines(log)).split(_BANNER)
            for text in reversed(starts[1:] or starts):
                # A quiet i-PI shows neither its start nor its input.
                prefix = _PREFIX.search(text)
                if prefix and not f"_{self.stem.name}".endswith(f"_{prefix[1]}"):
                    continue
                if prefix or is_newest or log in self._files:
                    error = _ERROR.search(text)
                    if (error or "SOFTEXIT" in text) and _written(log) < latest - _SAME_RUN:
                        return Messages()  # It had ended before this run did.
                    return Messages(error[1] if error else None, _WARNING.findall(text))
        return Messages()

    @cached_property
    def counts(self) -> dict[str, float]:
        steps = self.series["step"][1] if "step" in self.series else np.array([np.inf])
        # A checkpoint far beyond the last line is left over from an earlier run.
        reach = steps[-1] + 1 + (2 * np.diff(steps).max() if len(steps) > 1 else np.inf)
        return self._system.counts if self._system and self._system.step <= reach else {}

    @cached_property
    def mends(self) -> list[Mend]:
        own = self._system.node.get("prefix", "").strip() if self._system else ""
        return MendFiles(self.stem.with_name(self.stem.name.removeprefix(f"{own}_"))).mends()

    def sampled_temperature(self) -> float:
        if self._system is None:
            raise InputError(
                "the thermostat is not known; keep the run's input or its RESTART beside it"
            )
        return sampled_temperature(self._system)

    def advice(self, needed: str) -> str:
        if needed == "positions":
            return "a trajectory of positions, in xyz or ase format"
        return f"{needed} among the <properties>"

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

    def _file_of(self, quantities: str) -> Path | None:
        pattern = re.compile(rf"\s*\d+\s*\n.*Step:.*\b({quantities})\{{")
        return next((path for path in self._files if pattern.match(beginning(path))), None)

    def _trajectory(self, quantities: str) -> Frames | None:
        if (path := self._file_of(quantities)) is None:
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

    It may be a log of LAMMPS too. The run may still be going on, and may have been restarted from
    an earlier checkpoint. The result has the properties in ``columns`` and ``series``, and i-PI's
    trajectories in ``positions`` and ``momenta``.

    :param skip: the time in fs to leave out at the start.
    :param elements: the element of each label that is ambiguous.
    """
    stem = Path(prefix)
    if is_lammps_log(stem):
        return LammpsRun(stem, skip)
    system, files = _outputs(stem)
    if not any(map(tables.is_table, files)):
        if log := _only_log(stem):
            return LammpsRun(log, skip)
        stem = _only_stem(stem)
        system, files = _outputs(stem)
    if tables.is_table(Path(prefix)) and stem != Path(prefix):
        files = list(dict.fromkeys([Path(prefix), *files]))
    return IpiRun(files, stem, system, skip, elements)


def _is_ipi_log(path: Path) -> bool:
    text = beginning(path)
    return _BANNER in text or " @symplectic: " in text


def _written(path: Path) -> float:
    return path.stat().st_mtime


def _outputs(stem: Path) -> tuple[SystemNode | None, list[Path]]:
    system = system_that_wrote(stem) if stem.name else None
    return system, tables.own_files(stem, system.filenames if system else ())


def _only_log(place: Path) -> Path | None:
    """Return the log of LAMMPS in a folder that holds no run of i-PI."""
    files = sorted(place.glob("[!#.]*")) if place.is_dir() else []
    logs = [] if any(map(tables.is_table, files)) else list(filter(is_lammps_log, files))
    # What LAMMPS has printed lies beside its log, and lacks the commands.
    logs = [log for log in logs if re.search(r"^\s*units\s", beginning(log), re.MULTILINE)] or logs
    if len(logs) > 1:
        names = ", ".join(shlex.quote(str(log)) for log in logs)
        raise InputError(f"{place} holds several logs of LAMMPS; name one: {names}")
    return logs[0] if logs else None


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
            "folder, as in demo/symplectic/run, or a log of LAMMPS"
        )
    if not place.exists() and system_that_wrote(stems[0]):
        raise InputError(f"found no outputs of {place}, but those of another run, {stems[0]}")
    return stems[0]
