"""Whole runs from Python, each in a folder of its own, continued wherever they were stopped."""

import contextlib
import dataclasses
import itertools
import os
import re
import time
from pathlib import Path
from xml.etree import ElementTree

from ase import Atoms

from ipi_symplectic.drivers.connection import DEFAULT_PREFIX
from ipi_symplectic.errors import InputError
from ipi_symplectic.io.atomic import (
    checksum,
    read_json,
    refuse_to_replace,
    replacing,
    sole_use,
    write_json,
)
from ipi_symplectic.io.ipi_xml import parse_xml, read_systems, tag, xml_text
from ipi_symplectic.io.text import read_lines
from ipi_symplectic.launch.input_writer import (
    PREFIX,
    Dynamics,
    input_files,
    is_on,
    socket_address,
    write_input,
)
from ipi_symplectic.launch.launcher import Drivers, RunError, launch
from ipi_symplectic.launch.mending import launch_mending
from ipi_symplectic.launch.progress import Timing

_TIMING_VERSION = 1
_SOCKETS = ("stepper", "potential")
_CHECKPOINTS = ("RESTART", f"{PREFIX}.checkpoint")
_CHECK_COLUMNS = re.compile(r", symplectic_(?:novelty|error_limit|error|audits|fallbacks)\b")


def simulate(
    folder: str | Path,
    atoms: Atoms,
    dynamics: Dynamics,
    drivers: Drivers,
    label: str | None = None,
    force: bool = False,
) -> Timing:
    """Write an input into a folder, and run it with its drivers.

    A run that the folder already holds is continued from its last checkpoint, also to a larger
    number of steps; a finished one is not repeated. The wall time covers all its parts.

    :param label: of a progress bar; ``None`` for none.
    :param force: start anew if the folder holds another run, or files that are in the way.
    :raises InputError: if it does, and ``force`` is not set.
    :raises RunError: if i-PI or a driver fails.
    """
    folder = Path(folder)
    _require_potential(dynamics, drivers)
    if drivers.calculator is not None and drivers.template is None:
        drivers = dataclasses.replace(drivers, template=atoms)
    with sole_use(folder, f"another run is using {folder}; choose another folder") as locked:
        # The addresses are this folder's alone, so such a file is that of a killed run. Without
        # locks, the launcher still refuses a socket that is in use.
        for name in _SOCKETS if locked else ():
            Path(DEFAULT_PREFIX + socket_address(folder, name)).unlink(missing_ok=True)
        try:
            require_own_folder(folder, atoms, dynamics, drivers)
        except InputError:
            if not force:
                raise
            for name in _CHECKPOINTS:
                (folder / name).unlink(missing_ok=True)
        step, checkpoint = _last_checkpoint(folder)
        record = {} if checkpoint is None else _read_record(folder)
        earlier = Timing(step, record.get("wall_time", 0.0), record.get("seconds_per_step"))
        if step >= dynamics.steps:
            return earlier
        _write_timing(folder, earlier, drivers)
        path = write_input(folder, atoms, dynamics)
        if checkpoint is not None:
            path = _prepare_resumption(folder, checkpoint, step, dynamics.steps)
        began, pace = time.monotonic(), earlier.seconds_per_step
        try:
            mends = (dynamics.symplectic or {}).get("on_failure") == "mend"
            run = launch_mending if mends else launch
            pace = run(path, drivers, folder, label).seconds_per_step or pace
        finally:
            wall_time = earlier.wall_time + time.monotonic() - began
            timing = Timing(_last_checkpoint(folder)[0], wall_time, pace)
            _write_timing(folder, timing, drivers)
            (folder / "resume.xml").unlink(missing_ok=True)
    if timing.step < dynamics.steps:
        raise RunError(f"i-PI was stopped at step {timing.step}; run it again to continue")
    return timing


def last_state(folder: str | Path) -> Atoms:
    """Return the first system of a folder's last checkpoint, with momenta, to start another run."""
    checkpoint = _last_checkpoint(Path(folder))[1]
    if checkpoint is None:
        raise InputError(f"{folder} holds no RESTART or checkpoint")
    return read_systems(read_lines(checkpoint))[0].atoms()


def require_own_folder(folder: Path, atoms: Atoms, dynamics: Dynamics, drivers: Drivers) -> None:
    """Refuse a folder that holds another run, or files that this one would replace."""
    if _last_checkpoint(folder)[1] is not None:
        _require_same_run(folder, atoms, dynamics, drivers)
    elif not _read_record(folder):
        texts = input_files(folder, atoms, dynamics)
        for name in (*texts, *_CHECKPOINTS, "timing.json", "resume.xml"):
            path = folder / name
            if not (path.is_file() and path.read_text("utf-8", "replace") == texts.get(name)):
                refuse_to_replace(path, force=False, is_own=lambda _: False)


def _require_potential(dynamics: Dynamics, drivers: Drivers) -> None:
    """A socket with no driver would be waited for without end."""
    options = dynamics.symplectic or {}
    checked = is_on(options.get("audit")) or options.get("on_failure") in ("verlet", "mend")
    needed = dynamics.always_calls_potential or dynamics.energies or checked
    if needed and drivers.calculator is None:
        raise InputError("this run calls the potential; give the drivers a calculator")


def _last_checkpoint(folder: Path) -> tuple[int, Path | None]:
    """Return the step and the file of the latest checkpoint that is whole, if it is past 0."""
    best: tuple[int, Path | None] = (0, None)
    for path in (folder / name for name in _CHECKPOINTS):
        with contextlib.suppress(InputError, IndexError):
            step = read_systems(read_lines(path))[0].step
            if step > best[0]:
                best = step, path
    return best


def _require_same_run(folder: Path, atoms: Atoms, dynamics: Dynamics, drivers: Drivers) -> None:
    changed = [
        f"another {name}"
        for name, text in input_files(folder, atoms, dynamics).items()
        if not (folder / name).exists()
        or _essence((folder / name).read_text("utf-8", "replace")) != _essence(text)
    ]
    record = _read_record(folder)
    if any(record.get(key, value) != value for key, value in _sources(drivers).items()):
        changed += ["another model or calculator"]
    if changed:
        raise InputError(
            f"{folder} holds a run with {changed[0]}; choose another, or start anew with --force"
        )


def _essence(text: str) -> str:
    """Return an input without what may differ within one run; any other text stays as it is.

    Those are its length, its addresses, the settings for speed, and the columns of its own checks.
    A continued run keeps the last two of its checkpoint.
    """
    with contextlib.suppress(ElementTree.ParseError):
        return ElementTree.canonicalize(
            _CHECK_COLUMNS.sub("", text),
            strip_text=True,
            exclude_tags={"total_steps", "address"},
            exclude_attrs={"safe_stride", "flush"},
        )
    return text


def _prepare_resumption(folder: Path, checkpoint: Path, step: int, steps: int) -> Path:
    """Write the input that continues a run, and drop the output that it will write again."""
    root = parse_xml(read_lines(checkpoint))
    # i-PI leaves out a number of steps that equals its default.
    root[:] = [*(child for child in root if child.tag != "total_steps"), tag("total_steps", steps)]
    for name in _SOCKETS:
        for address in root.iterfind(f"ffsocket[@name='{name}']/address"):
            address.text = socket_address(folder, name)
    with replacing(folder / "resume.xml") as temporary:
        temporary.write_text(xml_text(root), encoding="utf-8")
    for ending in ("out", "energies", "pos_0*.xyz", "mom_0*.xyz"):
        for path in folder.glob(f"*{PREFIX}.{ending}"):
            os.truncate(path, _bytes_through(path, step))
    return folder / "resume.xml"


def _bytes_through(path: Path, step: int) -> int:
    """Return the length of the whole lines or frames of an output, up to this step."""
    length = 0
    with path.open("rb") as file:
        for line in file:
            record = [line]
            if path.suffix == ".xyz" and line.endswith(b"\n"):
                record += itertools.islice(file, int(line) + 1)
                if len(record) < int(line) + 2:
                    break
            if not record[-1].endswith(b"\n"):
                break
            stamp = record[1].partition(b"Step:")[2] if len(record) > 1 else line
            if not line.startswith(b"#") and float(stamp.split()[0]) > step:
                break
            length += sum(map(len, record))
    return length


def _sources(drivers: Drivers) -> dict[str, list[str]]:
    """Return the names of the models and the calculator, and digests of those that are files."""
    names = [str(name) for name in (drivers.model, drivers.direct, drivers.calculator)]
    return {
        "sources": [Path(name).name for name in names],
        "digests": [checksum(Path(name.removeprefix("nep:"))) for name in names],
    }


def _read_record(folder: Path) -> dict:
    return read_json(folder / "timing.json", _TIMING_VERSION, "sources")


def _write_timing(folder: Path, timing: Timing, drivers: Drivers) -> None:
    record = {"version": _TIMING_VERSION, **_sources(drivers)}
    write_json(folder / "timing.json", record | dataclasses.asdict(timing))
