"""What a real i-PI and a real driver add to the step, and how soon a driver answers.

python benchmarks/overhead.py
"""

import contextlib
import os
import signal
import socket
import struct
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from ase import Atoms
from record import record
from run import show
from systems import ALUMINIUM, EXPLICIT, crystal, request, thermalised
from timing import REPEATS, row, seconds

from ipi_symplectic import Dynamics, load_model, wire
from ipi_symplectic.launch.input_writer import socket_address, write_input

#: In one repeat, each side runs so many times, in turn with the others.
_TURNS = 6
_TURN_SECONDS = 0.4
#: The model's steps between two lines of output, as in the manual's input.
_STRIDE = 20
#: A driver that keeps in a file the steps and the times inside the model.
_TIMED_DRIVER = """
import mmap, struct, sys
from time import perf_counter, process_time
from ipi_symplectic.cli.driver import main
from ipi_symplectic.models import loading
repeat, file, load_model = int(sys.argv[1]), open("inside", "r+b"), loading.load_model
sums, method = mmap.mmap(file.fileno(), 0), "advance" if repeat == 1 else "advance_repeatedly"
def load_timed(*arguments):
    model = load_model(*arguments)
    advance = getattr(model, method)
    def timed(*arguments):
        steps, wall, used = struct.unpack("3d", sums)
        wall, used = wall - perf_counter(), used - process_time()
        taken = advance(*arguments)
        sums[:] = struct.pack("3d", steps + repeat, wall + perf_counter(), used + process_time())
        return taken
    setattr(model, method, timed)
    return model
loading.load_model = load_timed
sys.exit(main(sys.argv[2:]))
"""


class Side:
    """The stock i-PI and a driver, which are held still while another side has its turn.

    The input has a thermostat and the manual's fast settings.
    """

    def __init__(self, stack: contextlib.ExitStack, atoms: Atoms, model: str, repeat: int) -> None:
        self._folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self._stack = stack
        self._processes: list[psutil.Popen] = []
        options, stride = {"repeat": repeat} if repeat > 1 else {}, _STRIDE // repeat
        dynamics = Dynamics(30.0 * repeat, 10**8, "nvt", options, stride=stride, energies=False)
        path, address = (
            write_input(self._folder, atoms, dynamics),
            socket_address(self._folder, "stepper"),
        )
        np.zeros(3).tofile(self._folder / "inside")
        self._start(Path(sys.executable).with_name("i-pi"), path)
        self._start(
            "-c", _TIMED_DRIVER, repeat, "-u", "-a", address, "--model", model, "--device=cpu"
        )
        while self._counts()[0] < 5 * _STRIDE:
            time.sleep(0.05)
        self._processes[0].send_signal(signal.SIGSTOP)

    def turn(self) -> np.ndarray:
        """Run for a moment, and return the growth of :meth:`_counts`."""
        before = self._counts()
        self._processes[0].send_signal(signal.SIGCONT)
        time.sleep(_TURN_SECONDS)
        self._processes[0].send_signal(signal.SIGSTOP)
        return self._counts() - before

    def _counts(self) -> np.ndarray:
        """Return the steps; the wall and processor time inside the model; and the same in all."""
        if any(process.poll() is not None for process in self._processes):
            raise RuntimeError(f"a process has ended:\n{(self._folder / 'log').read_text()}")
        used = sum(sum(process.cpu_times()[:2]) for process in self._processes)
        return np.array([*np.fromfile(self._folder / "inside"), time.perf_counter(), used])

    def _start(self, *arguments: object) -> None:
        threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        with (self._folder / "log").open("a") as log:
            process = psutil.Popen(
                [sys.executable, *map(str, arguments)],
                cwd=self._folder,
                env=os.environ | threads,
                stdout=log,
                stderr=log,
            )
        self._processes.append(process)
        self._stack.callback(_end, process)


def _end(process: psutil.Popen) -> None:
    with contextlib.suppress(psutil.NoSuchProcess):
        process.terminate()
        process.send_signal(signal.SIGCONT)
    process.wait()


def through_ipi() -> list[dict]:
    """Time 108 atoms through i-PI, with and without ``repeat``."""
    atoms = thermalised(crystal(), load_model(ALUMINIUM, device="cpu"))
    with contextlib.ExitStack() as stack:
        sides = [Side(stack, atoms, EXPLICIT, repeat) for repeat in (1, 10)]
        turns = [[side.turn() for side in sides] for _ in range(REPEATS * _TURNS)]
    steps, *times = np.reshape(turns, (REPEATS, _TURNS, len(sides), -1)).sum(axis=1).T
    inside, whole = np.split(1000 * np.array(times) / steps, 2)
    rows = []
    for clock, paces, added in zip(("wall", "processor"), whole, whole - inside, strict=True):
        single, repeated = paces
        rows += [row(f"ms that i-PI adds to a request, {clock} time", added[0])]
        rows += [row(f"ms of the explicit step in it, {clock} time", single - added[0])]
        rows += [row(f"speed with repeat 10 over without, {clock} time", single / repeated)]
    return rows


def start_up() -> list[dict]:
    """Play i-PI's part for one step of a driver that has just been started."""
    model = load_model(ALUMINIUM, device="cpu")
    rows = wire.encode_request(request(thermalised(crystal(), model), model))
    message = b"INIT".ljust(12) + struct.pack("ii", 0, 0) + b"POSDATA".ljust(12)
    message += np.array(wire.carrier_cell()).tobytes() + struct.pack("i", rows.size // 3)
    message += rows.tobytes() + b"GETFORCE".ljust(12)
    command = [str(Path(sys.executable).with_name("i-pi-driver-symplectic")), "--model", ALUMINIUM]
    drivers = []
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as server:
        server.bind(f"{folder}/stepper")
        server.listen()
        server.settimeout(120)

        def first_answer() -> None:
            address = ["-u", "-S", f"{folder}/", "-a", "stepper"]
            drivers.append(subprocess.Popen([*command, *address], stderr=subprocess.DEVNULL))
            with server.accept()[0] as connection:
                connection.sendall(message)
                reply = connection.recv(24 + rows.nbytes, socket.MSG_WAITALL)
            wire.decode_result([0, np.frombuffer(reply[24:]), 0, {}], 108)

        only_import = [sys.executable, "-c", "import os, torch; os._exit(0)"]
        tasks = (first_answer, lambda: subprocess.run(only_import, check=True))
        ours, torch = seconds(*tasks, clock=time.perf_counter)
    for driver in drivers:
        driver.wait()
    detail = f"{np.median(ours):.2f} s against {np.median(torch):.2f} s"
    return [row("a driver's start to its first answer over `import torch`", ours / torch, detail)]


if __name__ == "__main__":
    show(found := through_ipi())
    record("speed", "overhead", found)
