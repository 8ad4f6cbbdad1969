"""Runs the stock i-PI together with its drivers, and leaves nothing behind but their files."""

import importlib.metadata
import logging
import re
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter, deque
from pathlib import Path

from ipi_symplectic.errors import InputError, SymplecticError
from ipi_symplectic.io.labels import ELEMENTS_VARIABLE
from ipi_symplectic.io.mends import MENDING_VARIABLE
from ipi_symplectic.launch.drivers import Drivers, driver_commands, spelled_elements
from ipi_symplectic.launch.input_reader import InputSummary, read_input
from ipi_symplectic.launch.preflight import require_runnable
from ipi_symplectic.launch.processes import Child, deferred_signals
from ipi_symplectic.launch.progress import StepCounter, Timing
from ipi_symplectic.launch.watchdog import EXIT_GRACE

__all__ = ["Drivers", "RunError", "launch"]

_LOG = logging.getLogger(__name__)
_INTERVAL = 0.1
#: What is passed on from the logs.
_WARNING = r"(?:!W! @symplectic|driver-symplectic: warning): (.*)"
#: How often a driver that died without a reason of its own is started again.
_MOST_RESTARTS = 3
#: Seconds that i-PI gets to finish its step.
_STEP_GRACE = 5.0


class RunError(SymplecticError):
    """i-PI or a driver stopped before the end of the run."""


def launch(
    path: Path,
    drivers: Drivers,
    folder: Path | None = None,
    label: str | None = None,
    prefix: str | None = None,
    mending: bool = False,
) -> Timing:
    """Run an input to its end. The logs are i-pi.log and driver-NAME-K.log.

    :param folder: where i-PI runs; by default the current one. Drivers run in the current one.
    :param label: of a progress bar; ``None`` for none.
    :param prefix: of the sockets' files, in the place of the input's own.
    :param mending: have i-PI leave a :class:`Setback` if its model lacks a state.
    :raises RunError: with the words of the process that failed.
    :raises KeyboardInterrupt: after Ctrl-C, once RESTART is written; ``SystemExit`` after SIGTERM.
    """
    folder = Path() if folder is None else folder
    summary = read_input(path, folder, prefix)
    require_runnable(summary, drivers, path)
    with deferred_signals() as signals, tempfile.TemporaryDirectory() as scratch:
        commands = driver_commands(summary, drivers, Path(scratch))
        run = _Run(summary, label)
        try:
            run.start_drivers(commands)
            while not signals and not run.drivers_are_ready():
                time.sleep(_INTERVAL / 5)
            if not signals:
                variables = {ELEMENTS_VARIABLE: spelled_elements(drivers)}
                run.start_ipi(path, prefix, variables | {MENDING_VARIABLE: "1" * mending})
            while not signals and run.check():
                time.sleep(_INTERVAL)
        except RunError:
            if not signals:  # A batch system's signal ends the drivers too, which is no fault.
                raise
        finally:
            run.stop()
    if signals:
        if run.progress.step > summary.first_step:
            _LOG.info("stopped; %s continues the run", folder / "RESTART")
        raise KeyboardInterrupt if signals[0] == signal.SIGINT else SystemExit(128 + signals[0])
    if run.progress.blown_up:
        raise RunError(
            f"the run has blown up: the last line of {run.progress.table} holds NaN or infinity; "
            "check the time step and the starting structure"
        )
    return run.progress.timing()


def _ipi_command() -> list[str]:
    """Find the ``i-pi`` of this Python, which need not be on PATH."""
    listed = [
        file.locate() for file in importlib.metadata.files("ipi") or () if file.name == "i-pi"
    ]
    candidates = [*map(str, listed), str(Path(sys.executable).with_name("i-pi"))]
    found = next((name for name in candidates if Path(name).is_file()), shutil.which("i-pi"))
    if found is None:
        raise InputError("cannot find the i-pi command; install it with: pip install ipi")
    return [sys.executable, found]


class _Run:
    """The processes of one run."""

    def __init__(self, summary: InputSummary, label: str | None) -> None:
        self.progress = StepCounter(summary, label)
        self._summary = summary
        self._ipi: Child | None = None
        self._drivers: list[Child] = []
        self._served: set[str] = set()
        self._ready: set[Child] = set()
        self._restarts: Counter[Child] = Counter()
        self._last_lines: dict[Child, deque[str]] = {}
        self._errors: dict[Child, str] = {}

    def start_drivers(self, commands: dict[str, list[list[str]]]) -> None:
        self._served = set(commands)
        for name, group in commands.items():
            for k, words in enumerate(group, start=1):
                log = self._summary.folder / f"driver-{name.replace('/', '_')}-{k}.log"
                self._drivers.append(Child(words, log, None, {}))

    def drivers_are_ready(self) -> bool:
        """Say whether all have loaded their model or calculator; raise if one could not."""
        ended = [driver for driver in self._drivers if driver.status is not None]
        self._read_logs()
        for driver in self._drivers:
            if driver in ended or driver in self._errors:
                raise RunError(self._cause(driver, "a driver"))
        return self._ready.issuperset(self._drivers)

    def start_ipi(self, path: Path, prefix: str | None, variables: dict[str, str]) -> None:
        folder = self._summary.folder
        command = [*_ipi_command(), *([] if prefix is None else ["-S", prefix])]
        # i-PI's arrays are too small for threads, which would only take cores from the drivers.
        defaults = {"OPENBLAS_NUM_THREADS": "1"} if self._drivers else {}
        defaults |= {name: value for name, value in variables.items() if value}
        command.append(str(path.resolve()))
        self._ipi = Child(command, folder / "i-pi.log", folder, defaults, folder / "EXIT")

    def check(self) -> bool:
        """Say whether the run goes on; raise if it has failed."""
        ipi = self._ipi
        assert ipi is not None
        statuses = {child: child.status for child in (*self._drivers, ipi)}
        self._read_logs()
        if statuses[ipi] or ipi in self._errors:
            ipi.wait(_STEP_GRACE)
            self._read_logs()
            raise RunError(self._cause(ipi, "i-PI"))
        if statuses.pop(ipi) == 0:
            return False
        for driver, status in statuses.items():
            if status is None and driver not in self._errors:
                continue
            # The driver of a run that is ending goes first; one that failed is telling i-PI.
            if ipi.wait(_STEP_GRACE):
                self._read_logs()
                if ipi.status or ipi in self._errors or driver not in self._errors:
                    return self.check()
            self._read_logs()
            if driver in self._errors or (status or 0) > 0:
                raise RunError(self._cause(driver, "a driver"))
            self._restarts[driver] += 1
            if self._restarts[driver] > _MOST_RESTARTS:
                raise RunError(self._cause(driver, "again and again, a driver"))
            _LOG.warning("the driver of %s has ended; starting it again", driver.log.path)
            driver.start()
        return True

    def stop(self) -> None:
        """End whatever still runs: i-PI first, so that it can finish its step and write RESTART."""
        ipi, exit_file = self._ipi, self._summary.folder / "EXIT"
        # Not a signal: a batch system may have sent one already, and a second one loses RESTART.
        asked = ipi is not None and ipi.status is None
        try:
            if ipi is not None and asked:
                exit_file.touch()
                ipi.wait(_STEP_GRACE)
        finally:
            for driver in self._drivers:
                driver.stop(_STEP_GRACE)
            if ipi is not None:
                ipi.wait(EXIT_GRACE)
                ipi.stop(_STEP_GRACE)
                self._remove_sockets(ipi)
            if asked:
                exit_file.unlink(missing_ok=True)
            self.progress.update()
            self.progress.close()

    def _remove_sockets(self, ipi: Child) -> None:
        """i-PI leaves them when it ends with an exception, or by force."""
        # If it lost a race for an address, that file is another run's.
        refusal = " ".join(self._last_lines.get(ipi, ()))
        for endpoint in self._summary.sockets.values():
            if endpoint.path and f"{endpoint.address} exists" not in refusal:
                Path(endpoint.path).unlink(missing_ok=True)

    def _read_logs(self) -> None:
        self.progress.update()
        for child in filter(None, (self._ipi, *self._drivers)):
            for line in filter(str.strip, child.log.new_lines()):
                self._last_lines.setdefault(child, deque(maxlen=4)).append(line.strip())
                self.progress.read_log(line)
                self._read_line(child, line)

    def _read_line(self, child: Child, line: str) -> None:
        if match := re.search(r"[@-]symplectic: error: (.*)", line):
            self._errors[child] = match[1]
        elif re.match("i-pi-driver-symplectic: (waiting for i-PI|connected to)", line):
            self._ready.add(child)
        elif child is self._ipi and "I-PI reports a problem" in line:
            self._errors.setdefault(child, line.strip())
        elif child is self._ipi and line.startswith("Exception in thread poll_"):
            # Its main thread would wait for ever for that socket.
            self._errors.setdefault(child, "")
        elif match := re.search(_WARNING, line):
            starting = any(f"socket {name!r} has no driver" in line for name in self._served)
            if not starting:
                _LOG.warning(match[1])

    def _cause(self, child: Child, name: str) -> str:
        if self._errors.get(child):
            return f"{self._errors[child]} (log: {child.log.path})"
        status = child.status or 0
        ending = f"was ended by signal {-status}" if status < 0 else "stopped"
        lines = "".join(f"\n  {line}" for line in self._last_lines.get(child, ()))
        return f"{name} {ending}; {child.log.path} ends:{lines}"
