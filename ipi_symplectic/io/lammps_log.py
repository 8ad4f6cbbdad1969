"""A log of LAMMPS as a run: its commands, and its thermo output under i-PI's names."""

import contextlib
import copy
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
from ase import units

from ipi_symplectic.errors import InputError
from ipi_symplectic.io import tables
from ipi_symplectic.io.run import Run
from ipi_symplectic.io.text import beginning, plain_name, read_lines

_TABLE_FOLLOWS = "Per MPI rank memory allocation"
_ATOMS = re.compile(r"Loop time of .* with (\d+) atoms|\s+(\d+) atoms$|.*new total = (\d+)")
_CREATED = re.compile(r"Created (\d+) atoms")
_MULTI_STEP = re.compile(r"-+ Step\s+(\d+) -")
_MULTI_VALUE = re.compile(r"(\S+)\s+=\s+(\S+)")
_YAML_ROW = re.compile(r"\s*(?:- |keywords: )\[(.*)\]")
#: After these, a run does not go on from the state in which the last one ended.
_NEW_STATE = ("minimize", "velocity", "reset_timestep", "change_box", "displace_atoms", "set")
#: By the name of the units: an energy in eV, a time in ps, and the default time step.
_UNITS = {"metal": (1.0, 1.0, 0.001), "real": (units.kcal / units.mol, 0.001, 1.0)}
#: Each obeys detailed balance and books its heat. ``benchmarks/bias.py`` plants a bias under each.
THERMOSTATS = ("temp/csvr", "temp/csld")
_INTEGRATORS = ("symplectic", "nve")
#: The fixes that only watch.
_OBSERVERS = re.compile(r"ave/.*|print|balance|halt|vector|store/.*|property/atom")
_ANY_THERMOSTAT = re.compile(r"temp/.*|langevin.*|nvt.*|npt.*|gle|gld|gjf|ffl|ttm.*|.*/n[vp]t.*")
_MOVES_CELL = re.compile(r"press/.*|deform.*|np[th].*|.*/np[th].*")
#: The entries of ``f_ID`` of our own fix.
_GAUGES = {1: "symplectic_novelty", 2: "symplectic_iterations", 3: "symplectic_failures"}


@dataclass
class Settings:
    """What the commands so far have set; ``None`` is what the log does not show.

    :param timestep: in the log's units; 0 is their default.
    :param fixes: the group, the style and the arguments, by ID.
    :param per_atom: whether ``thermo_modify norm`` is on.
    :param changes: a count of the commands that end a trajectory.
    """

    units: str | None = None
    timestep: float | None = 0.0
    fixes: dict[str, list[str]] = field(default_factory=dict)
    has_potential: bool = False
    per_atom: bool = False
    changes: int = 0


@dataclass(eq=False)
class Section:
    """One ``run``, with its thermo output as written."""

    settings: Settings
    atoms: int | None
    names: list[str] = field(default_factory=list)
    rows: list[list[float]] = field(default_factory=list)

    def columns(self) -> dict[str, np.ndarray]:
        """Return the whole lines of output, by the names in the header."""
        whole = [row for row in self.rows if len(row) == len(self.names)]
        return dict(zip(self.names, np.array(whole).T, strict=True)) if whole else {}


def read_sections(lines: Iterable[str]) -> Iterator[Section]:
    """Yield each run of dynamics. The last may still be going on."""
    settings, atoms, minimising = Settings(), None, False
    # LAMMPS may still be writing the last line.
    lines = (line.rstrip() for line in lines if line.endswith("\n"))
    for line in _continued(lines):
        words = line.partition("#")[0].split()
        if line.startswith(_TABLE_FOLLOWS):
            section = Section(copy.deepcopy(settings), atoms)
            atoms = section.atoms = _count(_read_table(lines, section), atoms)
            if not minimising and section.columns():
                yield section
        elif words and "$" not in "".join(words):  # Such a line is echoed again, with the values.
            atoms = None if words[0] == "clear" else _count(line, atoms)
            minimising = words[0] == "minimize" or (minimising and words[0] != "run")
            settings = _after(settings, words)


def _continued(lines: Iterator[str]) -> Iterator[str]:
    for line in lines:
        while line.endswith("&"):
            line = line[:-1] + next(lines, "")
        yield line


def _count(line: str, atoms: int | None) -> int | None:
    if match := _CREATED.match(line):
        return (atoms or 0) + int(match[1])
    match = _ATOMS.match(line)
    return int(next(filter(None, match.groups()))) if match else atoms


def _after(settings: Settings, words: list[str]) -> Settings:
    """Return the settings after a line, which may be a command or any other output."""
    match [word.strip("\"'") for word in words]:
        case ["clear"]:
            return Settings(changes=settings.changes + 1)
        case ["units", units]:
            settings.units, settings.timestep = units, 0.0
        case ["read_restart", *_]:
            settings.timestep, settings.has_potential = None, True
        case ["pair_style", style, *_]:
            settings.has_potential = style not in ("none", "zero")
        case ["kim", "interactions", *_]:
            settings.has_potential = True
        case ["timestep", value]:
            with contextlib.suppress(ValueError):
                settings.timestep = float(value)
        case ["fix", name, group, style, *arguments]:
            # The same fix, given again, starts its count of the heat anew.
            settings.changes += name in settings.fixes
            settings.fixes[name] = [group, re.sub(r"/(omp|gpu|intel|kk)$", "", style), *arguments]
        case ["unfix", name]:
            settings.changes += settings.fixes.pop(name, None) is not None
        case ["thermo_style", *_]:
            settings.per_atom = False
        case ["thermo_modify", *options] if "norm" in options[:-1]:
            settings.per_atom = options[options.index("norm") + 1] in ("yes", "on", "true", "1")
        case [command, *_] if command in _NEW_STATE:
            settings.changes += 1
    return settings


def _read_table(lines: Iterator[str], section: Section) -> str:
    """Fill a section, in any of the three styles of a line, and return the line that ends it."""
    multi = False
    for line in lines:
        if line.startswith(("Loop time", "ERROR", "LAMMPS (")):
            return line
        # Warnings and the output of fixes come between the lines of numbers.
        with contextlib.suppress(ValueError):
            if step := _MULTI_STEP.match(line):
                multi, section.names = True, section.names or ["Step"]
                section.rows.append([float(step[1])])
            elif multi:
                _add_to_row(section, line)
            else:
                _add_row(section, line)
    return ""


def _add_to_row(section: Section, line: str) -> None:
    if not _MULTI_VALUE.sub("", line).strip():
        pairs = _MULTI_VALUE.findall(line)
        section.rows[-1] += [float(value) for _, value in pairs]
        if len(section.rows) == 1:
            section.names += [name for name, _ in pairs]


def _add_row(section: Section, line: str) -> None:
    listed = _YAML_ROW.match(line)
    words = re.findall(r"[^\s,']+", listed[1]) if listed else line.split()
    if len(words) == len(section.names) > 0:
        section.rows.append([float(word) for word in words])
    elif not section.names and not line.startswith("WARNING") and {"Step", "Time"} & set(words):
        section.names = words


def is_lammps_log(path: Path) -> bool:
    """Say whether a file is a log of LAMMPS, or what it printed."""
    return bool(
        re.search(r"^\s*LAMMPS \(\d|^Per MPI rank memory alloc", beginning(path), re.MULTILINE)
    )


class LammpsRun(Run):
    """The last ``run`` of a log, with those before it that it merely continues."""

    def __init__(self, path: Path, skip: float) -> None:
        sections = list(read_sections(read_lines(path)))
        if not sections:
            raise InputError(
                f"{path} holds no thermo output of a run yet; it needs step or time in its "
                "thermo_style, under its usual name"
            )
        # A `run 0` at the end only looks at the last state.
        while len(sections) > 1 and len(sections[-1].rows) == 1:
            sections.pop()
        self._last = sections[-1]
        columns = _properties(path, _joined(sections), self._last)
        stem = path.with_name(plain_name(path))
        super().__init__(path, stem, [columns], skip)

    @cached_property
    def atoms(self) -> int | None:
        return self._last.atoms

    def sampled_temperature(self) -> float:
        fixes = self._last.settings.fixes.values()
        if moving := [style for _, style, *_ in fixes if _MOVES_CELL.fullmatch(style)]:
            raise InputError(f"it needs a fixed cell in LAMMPS, and fix {moving[0]} moves it")
        baths = [fix for fix in fixes if _ANY_THERMOSTAT.fullmatch(fix[1])]
        if not baths:
            raise InputError("the log shows no thermostat")
        for _, style, *_ in fixes:
            if _ANY_THERMOSTAT.fullmatch(style) and style not in THERMOSTATS:
                raise InputError(f"it needs fix {' or '.join(THERMOSTATS)}, and not {style}")
            if style not in THERMOSTATS + _INTEGRATORS and not _OBSERVERS.fullmatch(style):
                raise InputError(f"the work of fix {style} cannot be told from that of the steps")
        with contextlib.suppress(ValueError):
            (kelvin,) = {float(word) for bath in baths for word in bath[2:4]}
            if kelvin > 0:
                return kelvin
        raise InputError("the thermostat's temperature is not one constant number")

    def advice(self, needed: str) -> str:
        if needed == "positions":
            return "a trajectory of i-PI, since the dumps of LAMMPS are not read"
        return "a fixed cell, a pair_style, and econserve in the thermo_style"


def _joined(sections: list[Section]) -> tables.Columns:
    last, parts = sections[-1], [sections[-1].columns()]
    clock = "Step" if "Step" in last.names else "Time"
    for section in reversed(sections[:-1]):
        same = (section.settings, section.names) == (last.settings, last.names)
        if not same or section.columns()[clock][-1] != parts[-1][clock][0]:
            break
        parts.append(section.columns())
    columns = {name: np.concatenate([part[name] for part in parts[::-1]]) for name in last.names}
    if not np.isfinite(columns[clock]).all():
        raise InputError("the log is damaged: some of its times are not numbers")
    return tables.select(columns, tables.without_repeats(columns[clock]))


def _properties(path: Path, written: tables.Columns, section: Section) -> tables.Columns:
    """Return the columns as written, and those that ``report`` knows under i-PI's names."""
    settings = section.settings
    if settings.units is None:
        raise InputError(
            f"{path} does not show its units; give the log file and not the screen's output, and "
            "keep the units command in it, with `echo log`"
        )
    if settings.units not in _UNITS:
        raise InputError(f"{path} must have units metal or real, got {settings.units}")
    energy = _UNITS[settings.units][0]
    if settings.per_atom:
        if section.atoms is None:
            raise InputError(f"{path} has energies per atom, and does not say how many there are")
        energy *= section.atoms
    names = {"Step": "step", "Temp": "temperature", "Volume": "volume"}
    for name, (_, style, *_) in settings.fixes.items():
        if style == "symplectic":
            names |= {f"f_{name}[{k}]": gauge for k, gauge in _GAUGES.items()}
    found = {ours: written[theirs] for theirs, ours in names.items() if theirs in written}
    found |= {name: energy * values for name, values in _energies(written, settings).items()}
    return written | found | {"time": _times(path, written, settings)}


def _times(path: Path, written: tables.Columns, settings: Settings) -> np.ndarray:
    _, picoseconds, usual_step = _UNITS[str(settings.units)]
    if "Step" in written and settings.timestep is not None:
        # The column of times is rounded, but it knows of earlier runs with other steps.
        elapsed = (written["Step"] - written["Step"][0]) * (settings.timestep or usual_step)
        start = written.get("Time", written["Step"] * (settings.timestep or usual_step))[0]
        if not any(style == "dt/reset" for _, style, *_ in settings.fixes.values()):
            return picoseconds * (start + elapsed)
    if "Time" not in written:
        raise InputError(f"{path} does not show its time step; add time to the thermo_style")
    return picoseconds * written["Time"]


def _energies(written: tables.Columns, settings: Settings) -> tables.Columns:
    """Return the potential energy and the conserved quantity, if the log has true ones."""

    def total(*choices: tuple[str, ...]) -> np.ndarray | None:
        whole = [names for names in choices if set(names) <= set(written)]
        return np.sum([written[name] for name in whole[0]], axis=0) if whole else None

    styles = [style for _, style, *_ in settings.fixes.values()]
    heat = ("Ecouple",) if any(map(_ANY_THERMOSTAT.fullmatch, styles)) else ()
    potential = total(("PotEng",), ("E_pair", "E_mol"))
    conserved = total(("Econserve",), ("TotEng", *heat), ("PotEng", "KinEng", *heat))
    if not settings.has_potential or (potential is not None and not potential.any()):
        return {}
    if any(map(_MOVES_CELL.fullmatch, styles)):
        conserved = None  # Few of these fixes book their work.
    found = {"potential": potential, "conserved": conserved}
    return {name: values for name, values in found.items() if values is not None}
