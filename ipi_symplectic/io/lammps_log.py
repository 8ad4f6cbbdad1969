"""A log of LAMMPS as a run: its commands, and its thermo output under i-PI's names."""

import contextlib
import copy
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
from ase import units

from ipi_symplectic.errors import InputError
from ipi_symplectic.io import tables
from ipi_symplectic.io.run import Messages, Run
from ipi_symplectic.io.text import beginning, plain_name, read_lines

_YES = ("yes", "on", "true", "1")
_TABLE_FOLLOWS = "Per MPI rank memory allocation"
_ATOMS = re.compile(r"Loop time of .* with (\d+) atoms|\s+(\d+) atoms$|.*new total = (\d+)")
_CREATED = re.compile(r"Created (\d+) atoms")
_MULTI_STEP = re.compile(r"-+ Step\s+(\d+) -")
_MULTI_VALUE = re.compile(r"(\S+)\s+=\s+(\S+)")
_YAML_ROW = re.compile(r"\s*(?:- |keywords: )\[(.*)\]")
#: After these, a run does not go on from the state in which the last one ended.
_NEW_STATE = re.compile(
    r"minimize|rerun|velocity|reset_timestep|change_box|set|mass|replicate|special_bonds|dielectric"
    r"|(displace|create|delete)_(atoms|bonds)|read_(data|dump|restart)|fix_modify"
    r"|(pair|bond|angle|dihedral|improper|kspace)_(style|coeff|modify)"
)
#: Nor does it if one of these columns jumps by more than this share, as no barostat's does.
_STATE, _JUMP = ("Temp", "PotEng", "E_pair", "Volume"), 1e-3
_SPEED = re.compile(r"Performance: (\S+) ns/day, (\S+) hours/ns")
_LOOP = re.compile(r"Loop time of (\S+) on \d+ procs for (\d+) steps")
_OUR_WARNING = re.compile(r"WARNING: (Fix symplectic(?::| failed).*|Lost atoms.*)")
#: Learned steps lie between this many fs and this many ps, so their size tells the units.
_LEARNED_STEP = 0.25
#: By the name of the units: an energy in eV, a time in ps, and the default time step.
_UNITS = {"metal": (1.0, 1.0, 0.001), "real": (units.kcal / units.mol, 0.001, 1.0)}
#: Each obeys detailed balance and books its heat. ``benchmarks/bias.py`` plants a bias under each.
THERMOSTATS = ("temp/csvr", "temp/csld")
_INTEGRATORS = ("symplectic", "nve")
#: The fixes that only watch.
_OBSERVERS = re.compile(r"ave/.*|print|balance|halt|vector|store/.*|property/atom")
_ANY_THERMOSTAT = re.compile(r"temp/.*|langevin.*|nvt.*|npt.*|gle|gld|gjf|ffl|ttm.*|.*/n[vp]t.*")
_MOVES_CELL = re.compile(r"press/.*|deform.*|np[th].*|.*/np[th].*")
#: Besides observers and thermostats, the fixes that do no work which ``econserve`` lacks.
_NO_WORK = re.compile(r"symplectic|nve|rigid(/nve)?(/small)?|shake|rattle|momentum|recenter|qeq.*")
#: The entries of ``f_ID`` of our own fix.
_GAUGES = {1: "symplectic_novelty", 2: "symplectic_iterations", 3: "symplectic_failures"}


@dataclass
class Settings:
    """What the commands so far have set; ``None`` is what the log does not show.

    :param timestep: in the log's units; 0 is their default.
    :param fixes: the group, the style and the arguments, by ID.
    :param booked: the IDs of the fixes whose energy ``fix_modify`` has added to the potential.
    :param is_echoed: whether the commands show, as they do not on the screen.
    :param per_atom: whether ``thermo_modify norm`` is on.
    :param changes: a count of the commands that end a trajectory.
    """

    units: str | None = None
    timestep: float | None = 0.0
    fixes: dict[str, list[str]] = field(default_factory=dict)
    has_potential: bool = False
    booked: set[str] = field(default_factory=set)
    is_echoed: bool = False
    is_restarted: bool = False
    per_atom: bool = False
    changes: int = 0


@dataclass(eq=False)
class Section:
    """One ``run``, with its thermo output as written.

    :param femtoseconds: its time step, to the four digits that its closing line on speed gives.
    """

    settings: Settings
    atoms: int | None
    names: list[str] = field(default_factory=list)
    rows: list[list[float]] = field(default_factory=list)
    femtoseconds: float | None = None

    def columns(self) -> dict[str, np.ndarray]:
        """Return the whole lines of output, by the names in the header."""
        whole = [row for row in self.rows if len(row) == len(self.names)]
        return dict(zip(self.names, np.array(whole).T, strict=True)) if whole else {}


def read_sections(lines: Iterable[str], messages: Messages) -> Iterator[Section]:
    """Yield each run of dynamics, and fill in the messages. The last may still be going on."""
    settings, atoms, is_dynamics = Settings(), None, True
    section, pace = Section(settings, None), 0.0
    # LAMMPS may still be writing the last line.
    lines = (line.rstrip("\r\n") for line in lines if line.endswith("\n"))
    lines = _without_printed(_noting(lines, messages))
    for line in lines:
        words = line.partition("#")[0].split()
        # With `pre no`, only the header tells that a run begins.
        is_header = section.names and (
            re.findall(r"[^\s,'\[\]]+", line.removeprefix("keywords:")) == section.names
            or _MULTI_STEP.match(line)
        )
        if is_header or line.startswith(_TABLE_FOLLOWS):
            section = Section(copy.deepcopy(settings), atoms)
            end = _read_table(itertools.chain([line], lines), section)
            atoms = section.atoms = _count(end, atoms)
            messages.error = end if end.startswith("ERROR") else None
            loop = _LOOP.match(end)
            pace = float(loop[1]) / max(int(loop[2]), 1) if loop else 0.0
            if is_dynamics and section.columns():
                yield section
        elif speed := _SPEED.match(line):
            daily, hours = float(speed[1]), float(speed[2])
            rate = daily / 86400 if daily >= hours else 1 / (3600 * hours)
            section.femtoseconds = float(f"{1e6 * pace * rate:.4g}")
        elif words and "$" not in "".join(words):  # Such a line is echoed again, with the values.
            atoms = None if words[0] == "clear" else _count(line.rstrip(), atoms)
            if start := re.match(
                r"\s*(run|rerun|minimize|temper) |Setting up (\S+) (?:run|style)", line
            ):
                is_dynamics = start[1] in ("run", "temper") or " run " in start[0] + " "
            settings = _after(settings, words)


def _noting(lines: Iterator[str], messages: Messages) -> Iterator[str]:
    """Yield whole commands, and note what is said against the steps."""
    for line in lines:
        while line.rstrip().endswith("&") or line.count('"""') % 2:
            if (more := next(lines, None)) is None:
                break
            line = line.rstrip()[:-1] + more if line.rstrip().endswith("&") else f"{line}\n{more}"
        if warning := _OUR_WARNING.match(line):
            messages.warnings.append(warning[1])
        elif re.match("ERROR.*Fix symplectic", line):
            messages.error = line
        elif line.startswith("LAMMPS (") or line.strip() == "clear":
            messages.error, messages.warnings = None, []
        yield line


def _without_printed(lines: Iterator[str]) -> Iterator[str]:
    """Leave out what ``print`` has written, which may look like a command."""
    starts: list[str] = []
    for line in lines:
        if command := re.match(r"""\s*print\s+("{3}|"|')(.*?)\1""", line, re.DOTALL):
            starts = [text.partition("$")[0] for text in command[2].split("\n")]
            starts = [] if re.search(r"screen\s+no", line[command.end() :]) else starts
        elif not (starts and line.startswith(starts.pop(0))):
            starts = []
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
            settings.units, settings.timestep, settings.is_echoed = units, 0.0, True
        case ["Unit", "style", ":", units]:
            settings.units = units
        case ["read_restart", *_]:
            settings.timestep = None
            settings.has_potential = settings.is_echoed = settings.is_restarted = True
        case ["pair_style", style, *_]:
            settings.has_potential = style not in ("none", "zero")
        case ["kim", "interactions", *_]:
            settings.has_potential = True
        case ["timestep", value] | ["Time", "step", ":", value]:
            with contextlib.suppress(ValueError):
                settings.timestep = float(value)
        case ["fix", name, group, style, *arguments]:
            # The same fix, given again, starts its count of the heat anew.
            settings.changes += name in settings.fixes
            settings.fixes[name] = [group, re.sub(r"/(omp|gpu|intel|kk)$", "", style), *arguments]
        case ["fix_modify", name, *options] if "energy" in options[:-1]:
            settings.booked -= {name}
            settings.booked |= {name} if _is_on(options, "energy") else set()
        case ["unfix", name]:
            settings.booked -= {name}
            settings.changes += settings.fixes.pop(name, None) is not None
        case ["thermo_style", *_]:
            settings.per_atom = False
        case ["thermo_modify", *options] if "norm" in options[:-1]:
            settings.per_atom = _is_on(options, "norm")
    settings.changes += bool(_NEW_STATE.fullmatch(words[0]))
    return settings


def _is_on(options: list[str], keyword: str) -> bool:
    return any(pair[0] == keyword and pair[1] in _YES for pair in itertools.pairwise(options))


def _read_table(lines: Iterator[str], section: Section) -> str:
    """Fill a section, in any of the three styles of a line, and return the line that ends it."""
    multi, padded = False, False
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
            elif line.endswith(" ") or not padded:  # Thermo ends a line so, and fix print not.
                _add_row(section, line)
                padded = padded or (len(section.rows) == 1 and line.endswith(" "))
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
        self.messages = Messages()
        sections = list(read_sections(read_lines(path), self.messages))
        if not sections:
            raise InputError(
                f"{path} holds no thermo output of a run yet; it needs step or time in its "
                "thermo_style, under its usual name"
                + (f"; it ends with: {self.messages.error}" if self.messages.error else "")
            )
        # A `run 0` at the end only looks at the last state.
        while len(sections) > 1 and len(sections[-1].rows) == 1:
            sections.pop()
        self._last = sections[-1]
        written = _joined(sections)
        if self._last.settings.is_restarted:
            _recover_clock(self._last.settings, written, sections)
        columns = _properties(path, written, self._last)
        stem = path.with_name(plain_name(path))
        super().__init__(path, stem, [columns], skip)

    @cached_property
    def atoms(self) -> int | None:
        return self._last.atoms

    @property
    def hides_work(self) -> bool:
        return not self._last.settings.is_echoed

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
        if unbooked := _unbooked(self._last.settings):
            return f"a fixed cell, and econserve to hold the work of fix {unbooked[0]}"
        return "a fixed cell, a pair_style, and econserve in the thermo_style"


def _joined(sections: list[Section]) -> tables.Columns:
    last, parts = sections[-1], [sections[-1].columns()]
    clock = "Step" if "Step" in last.names else "Time"
    for section in reversed(sections[:-1]):
        same = (section.settings, section.names) == (last.settings, last.names)
        earlier = section.columns()
        if not same or section.atoms != last.atoms or earlier[clock][-1] != parts[-1][clock][0]:
            break
        ends = [(earlier[name][-1], parts[-1][name][0]) for name in _STATE if name in earlier]
        if not all(np.isclose(*pair, rtol=_JUMP) for pair in ends):
            break
        parts.append(earlier)
    columns = {name: np.concatenate([part[name] for part in parts[::-1]]) for name in last.names}
    if not np.isfinite(columns[clock]).all():
        raise InputError("the log is damaged: some of its times are not numbers")
    return tables.select(columns, tables.without_repeats(columns[clock]))


def _recover_clock(settings: Settings, written: tables.Columns, sections: list[Section]) -> None:
    """Fill in the units and the time step that a restart file has set, which no log shows."""
    alike = [section for section in sections if section.settings == settings]
    femtoseconds = next(filter(None, (section.femtoseconds for section in alike)), None)
    step = settings.timestep
    if not step and {"Step", "Time"} <= set(written) and np.ptp(written["Step"]):
        step = np.ptp(written["Time"]) / np.ptp(written["Step"])
    if settings.units is None and step and femtoseconds:
        settings.units = "metal" if femtoseconds > 30 * step else "real"
    elif settings.units is None and step and "symplectic" in _styles(settings):
        settings.units = "metal" if step < _LEARNED_STEP else "real"
    elif settings.units is None:
        settings.units = _units_of_heat(sections[-1])
    if not step and femtoseconds and settings.units in _UNITS:
        settings.timestep = femtoseconds / 1000 / _UNITS[settings.units][1]


def _units_of_heat(section: Section) -> str | None:
    """Return the units in which the first line's kinetic energy is that of its temperature."""
    line = {name: values[0] for name, values in section.columns().items()}
    potential = line.get("PotEng", line.get("E_pair", np.nan) + line.get("E_mol", 0))
    kinetic = line.get("KinEng", line.get("TotEng", line.get("Econserve", np.nan)) - potential)
    heat = 1.5 * units.kB * line.get("Temp", 0) * (section.atoms or 0)
    fits = (
        name for name, (energy, *_) in _UNITS.items() if abs(energy * kinetic - heat) < heat / 2
    )
    return next(fits, None)


def _styles(settings: Settings) -> list[str]:
    return [style for _, style, *_ in settings.fixes.values()]


def _unbooked(settings: Settings) -> list[str]:
    """Return the styles of the fixes whose work or heat ``econserve`` lacks."""
    return [
        style
        for name, (_, style, *options) in settings.fixes.items()
        if not (
            name in settings.booked
            or _OBSERVERS.fullmatch(style)
            or _NO_WORK.fullmatch(style)
            or re.fullmatch(r"temp/.*|nvt|rigid/nvt.*|gle|ffl", style)
            or (style == "langevin" and _is_on(options, "tally"))
        )
    ]


def _properties(path: Path, written: tables.Columns, section: Section) -> tables.Columns:
    """Return the columns as written, and those that ``report`` knows under i-PI's names."""
    settings = section.settings
    if settings.units is None:
        raise InputError(
            f"{path} does not show its units; add the line `units metal` or `units real` at its top"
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
        if "dt/reset" not in _styles(settings):
            return picoseconds * (start + elapsed)
    if "Time" not in written:
        raise InputError(f"{path} does not show its time step; add time to the thermo_style")
    return picoseconds * written["Time"]


def _energies(written: tables.Columns, settings: Settings) -> tables.Columns:
    """Return the potential energy and the conserved quantity, if the log has true ones."""

    def total(*choices: tuple[str, ...]) -> np.ndarray | None:
        whole = [names for names in choices if set(names) <= set(written)]
        return np.sum([written[name] for name in whole[0]], axis=0) if whole else None

    has_bath = not settings.is_echoed or any(map(_ANY_THERMOSTAT.fullmatch, _styles(settings)))
    heat = ("Ecouple",) if has_bath else ()
    potential = total(("PotEng",), ("E_pair", "E_mol"))
    conserved = total(("Econserve",), ("TotEng", *heat), ("PotEng", "KinEng", *heat))
    has_potential = settings.has_potential or (not settings.is_echoed and potential is not None)
    if not has_potential or (potential is not None and not potential.any()):
        return {}
    if _unbooked(settings) or np.ptp(written.get("Volume", 0)):
        conserved = None
    found = {"potential": potential, "conserved": conserved}
    return {name: values for name, values in found.items() if values is not None}
