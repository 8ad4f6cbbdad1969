"""Child processes that log to files and never outlive the launcher."""

import contextlib
import os
import signal
import subprocess
import threading
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from ipi_symplectic.io.atomic import writing
from ipi_symplectic.launch.watchdog import start_watchdog

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class Tail:
    """The lines that are added to a file, which need not exist yet; ``written`` is its time."""

    def __init__(self, path: Path, from_end: bool) -> None:
        self.path, self.written = path, 0.0
        self._offset = path.stat().st_size if from_end and path.exists() else 0

    def new_lines(self) -> list[str]:
        """Return the whole lines written since the last call."""
        try:
            with self.path.open("rb") as file:
                file.seek(self._offset)
                data = file.read()
                self.written = os.fstat(file.fileno()).st_mtime
        except FileNotFoundError:
            return []
        data = data[: data.rfind(b"\n") + 1]
        self._offset += len(data)
        return data.decode(errors="replace").splitlines()


class Child:
    """A process in a session of its own, so that Ctrl-C reaches only the launcher.

    :param folder: where it runs; ``None`` for the launcher's own folder.
    :param exit_file: that stops it, should the launcher be killed; ``None`` for SIGTERM.
    """

    def __init__(
        self,
        command: Sequence[str],
        log: Path,
        folder: Path | None,
        defaults: Mapping[str, str],
        exit_file: Path | None = None,
    ) -> None:
        self._command, self._folder, self._exit_file = command, folder, exit_file
        self._environment = {**defaults, **os.environ, "PYTHONUNBUFFERED": "1"}
        self.log = Tail(log, from_end=True)
        self._spawn()

    def start(self) -> None:
        """Start the process again."""
        self.stop(grace=0.0)
        self._spawn()

    def _spawn(self) -> None:
        watched, held = os.pipe()
        try:
            with writing(self.log.path), self.log.path.open("ab") as stream:
                self._process = subprocess.Popen(
                    self._command,
                    cwd=self._folder,
                    env=self._environment,
                    stdin=subprocess.DEVNULL,
                    stdout=stream,
                    stderr=subprocess.STDOUT,
                    start_new_session=True,
                    pass_fds=[held],
                )
            self._watchdog = start_watchdog(self._process.pid, watched, self._exit_file)
        finally:
            os.close(watched)
            os.close(held)

    @property
    def status(self) -> int | None:
        """The exit status, negative for a signal; ``None`` while it runs."""
        return self._process.poll()

    def wait(self, seconds: float) -> bool:
        """Say whether the process has ended within this time."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(seconds)
        return self.status is not None

    def stop(self, grace: float) -> None:
        """End the process and those that it started, by force after ``grace`` seconds."""
        for number, seconds in ((signal.SIGTERM, grace), (signal.SIGKILL, 10.0)):
            if self.status is None:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(self._process.pid, number)
                self.wait(seconds)
        self._watchdog.kill()
        self._watchdog.communicate()


@contextlib.contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Collect Ctrl-C, SIGTERM and SIGHUP in a list, so that none can cut a clean-up short."""
    received: list[int] = []
    previous = {}
    if threading.current_thread() is threading.main_thread():
        for number in _SIGNALS:
            if signal.getsignal(number) is not signal.SIG_IGN:  # as under nohup
                previous[number] = signal.signal(number, lambda got, _: received.append(got))
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
