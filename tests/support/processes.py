"""Real ``i-pi`` and driver processes for tests, none of which outlives its test.

with Processes(tmp_path) as processes:
    ipi = processes.ipi(xml)
    processes.driver("stepper", "--model", model)
    ipi.finish()
columns = read_properties(tmp_path / "run.out")
"""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path

import numpy as np

#: Generous, since the machine may be busy. Nothing waits this long unless it is broken.
TIMEOUT = 150


def script(name):
    """The command for a console script of this environment, which need not be on PATH."""
    return [sys.executable, str(Path(sysconfig.get_path("scripts")) / name)]


def wait_until(condition, what, timeout=TIMEOUT):
    """Poll until ``condition()`` holds. ``what`` may be a function that describes it."""
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, f"gave up on {what() if callable(what) else what}"
        time.sleep(0.02)


def read_properties(path):
    """The columns of an i-PI properties file by name, without units: ``temperature(O)``."""
    rows = np.loadtxt(path, ndmin=2)
    headers = re.findall(r"# col\S+ +(\d+)(?:-(\d+))? *--> (\S+)", Path(path).read_text())
    columns = {}
    for first, last, name in headers:
        place = slice(int(first) - 1, int(last)) if last else int(first) - 1
        columns[re.sub(r"\{.*?\}", "", name)] = rows[:, place]
    return columns


class Process:
    """A process in a session of its own, with both output streams in one file."""

    def __init__(self, command, folder, log, env):
        self.log = log
        with log.open("w") as stream:
            self.popen = subprocess.Popen(
                [str(word) for word in command],
                cwd=folder,
                env=os.environ | {"PYTHONUNBUFFERED": "1"} | (env or {}),
                stdin=subprocess.DEVNULL,
                stdout=stream,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        self.pid = self.popen.pid

    @property
    def output(self):
        return self.log.read_text(errors="replace")

    @property
    def running(self):
        return self.popen.poll() is None

    def signal(self, number):
        """Signal the whole group, as a terminal does."""
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.pid, number)

    def wait(self):
        """Return the exit status."""
        wait_until(lambda: not self.running, lambda: f"the end of:\n{self.output}")
        return self.popen.returncode

    def finish(self):
        """Wait for success, and return the output."""
        assert self.wait() == 0, self.output
        assert "Traceback" not in self.output, self.output
        return self.output

    def wait_for(self, text, count=1):
        """Wait until the output holds this text so many times."""
        wait_until(
            lambda: not self.running or self.output.count(text) >= count,
            lambda: f"{text!r} in:\n{self.output}",
        )
        assert self.output.count(text) >= count, self.output


class Processes:
    """Starts processes in a folder, with a socket prefix of their own, and ends them all."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        # Not under the test's folder: a socket's path is limited to about 100 characters.
        self.sockets = Path(tempfile.mkdtemp(prefix="ipi", dir="/tmp"))
        self.prefix = f"{self.sockets}/s_"
        self.started = []

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        running = [process for process in self.started if process.running]
        for process in running:
            process.signal(signal.SIGTERM)
            process.signal(signal.SIGCONT)
        for process in running:
            try:
                process.popen.wait(10)
            except subprocess.TimeoutExpired:
                process.signal(signal.SIGKILL)
                process.popen.wait()
        shutil.rmtree(self.sockets, ignore_errors=True)

    def start(self, *command, env=None):
        """Start any command."""
        log = self.folder / f"process-{os.urandom(3).hex()}.log"
        self.started.append(Process(command, self.folder, log, env))
        return self.started[-1]

    def ipi(self, text=None, name="input.xml", env=None):
        """Start the stock ``i-pi`` on a file, which is first written if ``text`` is given."""
        if text is not None:
            (self.folder / name).write_text(text)
        return self.start(*script("i-pi"), "-S", self.prefix, name, env=env)

    def driver(self, address, *options, env=None):
        """Start ``i-pi-driver-symplectic`` on a UNIX socket."""
        where = ["-u", "-a", address, "-S", self.prefix]
        return self.start(*script("i-pi-driver-symplectic"), *where, *options, env=env)

    def py_driver(self, address, *options):
        """Start i-PI's own ``i-pi-py_driver``, once i-PI listens: it does not wait by itself."""
        self.wait_for_socket(address)
        where = ["-u", "-a", address, "-S", self.prefix]
        return self.start(*script("i-pi-py_driver"), *where, *options)

    def command(self, *arguments, env=None):
        """Start ``i-pi-symplectic``."""
        return self.start(*script("i-pi-symplectic"), *arguments, env=env)

    def wait_for_socket(self, address):
        wait_until(Path(self.prefix + address).exists, f"the socket {address}")
