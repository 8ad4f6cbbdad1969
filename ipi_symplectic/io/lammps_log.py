"""The text of a LAMMPS log: the commands that it echoes, and the thermo output of each run."""

import contextlib
import copy
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

_TABLE_FOLLOWS = "Per MPI rank memory allocation"
_ATOMS = re.compile(r"Loop time of .* with (\d+) atoms|\s+(\d+) atoms$|.*new total = (\d+)")
_CREATED = re.compile(r"Created (\d+) atoms")
_MULTI_STEP = re.compile(r"-+ Step\s+(\d+) -")
_MULTI_VALUE = re.compile(r"(\S+)\s+=\s+(\S+)")
_YAML_ROW = re.compile(r"\s*(?:- |keywords: )\[(.*)\]")
#: After these, a run does not go on from the state in which the last one ended.
_NEW_STATE = ("minimize", "velocity", "reset_timestep", "change_box", "displace_atoms", "set")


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
    for line in _joined(lines):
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


def _joined(lines: Iterator[str]) -> Iterator[str]:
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
