"""A run that mends its own model: it goes back, has the model learn the new states, and goes on."""

import dataclasses
import logging
import os
import shlex
import time
from pathlib import Path
from typing import Any

from ipi_symplectic.errors import ModelError
from ipi_symplectic.io.atomic import checksum, replacing
from ipi_symplectic.io.ipi_xml import parse_xml, xml_text
from ipi_symplectic.io.mends import Mend, MendFiles, Setback
from ipi_symplectic.io.structures import read_structure
from ipi_symplectic.launch.drivers import Drivers, calculator_template, python_running
from ipi_symplectic.launch.input_reader import InputSummary, read_input
from ipi_symplectic.launch.launcher import RunError, launch
from ipi_symplectic.launch.processes import Child
from ipi_symplectic.launch.progress import Timing
from ipi_symplectic.launch.watchdog import EXIT_GRACE
from ipi_symplectic.models.loading import builtin_path
from ipi_symplectic.models.storage import read_stored
from ipi_symplectic.monitor.supervisor import require_rare_mends
from ipi_symplectic.monitor.tally import OF_ONE_MODEL
from ipi_symplectic.potentials import attributes

_LOG = logging.getLogger(__name__)
_INTERVAL = 0.2


def launch_mending(
    path: Path,
    drivers: Drivers,
    folder: Path | None = None,
    label: str | None = None,
    prefix: str | None = None,
) -> Timing:
    """Run an input to its end as :func:`launch` does, and mend its model whenever that fails."""
    folder, began = Path() if folder is None else folder, time.monotonic()
    summary = read_input(path, folder, prefix)
    files = MendFiles(folder / (summary.prefix or "i-pi"))
    if drivers.calculator is None or drivers.direct is not None:
        return launch(path, drivers, folder, label, prefix)
    given = {"input": checksum(path), "drivers": [_identity(drivers.model), drivers.calculator]}
    is_restart = path.resolve() == (folder / "RESTART").resolve()
    if not _is_pending(files, given, is_restart):
        files.pending.unlink(missing_ok=True)
        kept = summary.first_step + is_restart
        files.write_mends([mend for mend in files.mends() if mend.resumed < kept])
    drivers = _with_latest_model(drivers, files.mends())
    while True:
        if pending := files.setback():
            setback, notes = pending
            if not notes:
                notes = given | {"output": files.next_model().name}
                _add_attributes(files, summary, drivers)
                files.write_setback(setback, **notes)
            model = _mend(files, setback, folder / notes["output"], drivers)
            path = _go_back(folder, setback, model)
            drivers = dataclasses.replace(drivers, model=drivers.model and model)
            files.pending.unlink()
        try:
            timing = launch(path, drivers, folder, label, prefix, mending=True)
        except RunError:
            if not files.pending.exists():
                raise
        else:
            return dataclasses.replace(timing, wall_time=time.monotonic() - began)


def _identity(model: str | Path | None) -> str:
    return checksum(path) if model and (path := builtin_path(model)) else ""


def _is_pending(files: MendFiles, given: dict[str, Any], is_restart: bool) -> bool:
    """Say whether this command was killed in a mend, or goes on from the run that was."""
    if (pending := files.setback()) is None:
        return False
    notes = pending[1] or given
    return notes["drivers"] == given["drivers"] and (is_restart or notes["input"] == given["input"])


def _with_latest_model(drivers: Drivers, mends: list[Mend]) -> Drivers:
    """A run that goes on from a checkpoint keeps what it has learned."""
    if not drivers.model or _identity(drivers.model) not in (_identity(m.earlier) for m in mends):
        return drivers
    _LOG.info(f"The run goes on with {mends[-1].model}, which was mended from {drivers.model}.")
    return dataclasses.replace(drivers, model=mends[-1].model)


def _add_attributes(files: MendFiles, summary: InputSummary, drivers: Drivers) -> None:
    """i-PI does not know the charge or the moments that the calculator is given."""
    template = calculator_template(summary, min(summary.potentials), drivers)
    failure = read_structure(files.failure)
    files.write_failure(attributes.restore(failure, attributes.encode(template)))


def _mend(files: MendFiles, setback: Setback, output: Path, drivers: Drivers) -> Path:
    """Make the new model in a process of its own, and record the mend."""
    output, earlier = output.absolute(), shlex.split(setback.origin)[1]
    mends = [mend for mend in files.mends() if mend.model != str(output)]
    failure = f"step {setback.step} failed: {setback.cause}"
    require_rare_mends([mend.step for mend in mends], setback.step, setback.repeat, failure)
    _LOG.info(f"Mend {len(mends) + 1}: {failure}. The run goes back to step {setback.resumed}.")
    words = ["mend", str(files.failure.absolute()), *setback.states, f"--output={output}"]
    words += [f"--from={earlier}", f"--calculator={drivers.calculator}"]
    words += [f"--device={drivers.device}"] if drivers.device else []
    began = time.monotonic()
    if not _succeeds(words, log=files.stem.parent / "mend.log"):
        raise ModelError(
            f"{failure}, and the model could not be mended, for the reason above. RESTART holds "
            "the step before, and the same command tries again"
        )
    cost = {"calls": read_stored(output).training["calls"], "seconds": time.monotonic() - began}
    mend = Mend(setback.step, setback.resumed, setback.cause, earlier, model=str(output), **cost)
    files.write_mends([*mends, mend])
    return output


def _succeeds(words: list[str], log: Path) -> bool:
    """Run one of our commands, and pass on what it says."""
    child = Child([*python_running("ipi_symplectic.cli.main"), *words], log, None, {})
    try:
        ended = False
        while not ended:
            ended = child.wait(_INTERVAL)
            for line in child.log.new_lines():
                _LOG.info("  %s", line)
    finally:
        child.stop(EXIT_GRACE)
    return child.status == 0


def _go_back(folder: Path, setback: Setback, model: Path) -> Path:
    """Take back the outputs of the steps that are not kept, and return the state to go on from."""
    root = parse_xml([setback.checkpoint])
    for block in root.iter("symplectic"):
        if block.get("model"):
            block.set("model", str(model))
        for state in block.iterfind("state"):
            state[:] = [count for count in state if count.tag not in OF_ONE_MODEL]
    with replacing(folder / "RESTART") as temporary:
        temporary.write_text(xml_text(root), encoding="utf-8")
    for name, length in setback.lengths.items():
        if not setback.resumed:  # i-PI begins these anew, and would keep them as backups.
            (folder / name).unlink(missing_ok=True)
        elif (folder / name).exists():
            os.truncate(folder / name, length)
    return folder / "RESTART"
