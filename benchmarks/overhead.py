"""What a real i-PI and a real driver add to the step, and how soon a driver answers."""

import os
import socket
import struct
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from ase import Atoms
from systems import ALUMINIUM, advance, crystal, request, thermalised
from timing import REPEATS, row, seconds

from ipi_symplectic import Drivers, Dynamics, Stepper, load_model, simulate, wire
from ipi_symplectic.potentials.array_calculator import ArrayCalculator

_STEPS = 2000


class FreePotential(ArrayCalculator):
    """No forces, at no cost."""

    def evaluate(self, atoms: Atoms) -> tuple[float, np.ndarray, np.ndarray]:
        return 0.0, np.zeros((len(atoms), 3)), np.zeros((3, 3))


def through_ipi() -> list[dict]:
    """Time thermostatted steps through i-PI, the stepper alone, and i-PI with a dummy potential."""
    model = load_model(ALUMINIUM, device="cpu")
    atoms = thermalised(crystal(), model)
    stepper, states = Stepper(model), [request(atoms, model)]
    learned = Dynamics(30.0, _STEPS, "nvt", stride=100, energies=False)
    plain = replace(learned, timestep=1.0, symplectic=None)
    os.environ["PYTHONPATH"] = os.pathsep.join([str(Path(__file__).parent), *sys.path])
    ours, free = Drivers(ALUMINIUM, device="cpu"), Drivers(calculator="overhead:FreePotential")
    times = []
    for _ in range(REPEATS):
        with tempfile.TemporaryDirectory() as folder:
            whole = simulate(Path(folder, "learned"), atoms, learned, ours).seconds_per_step
            began = time.perf_counter()
            advance(stepper, states, _STEPS)
            alone = (time.perf_counter() - began) / _STEPS
            times.append(
                [whole, alone, simulate(Path(folder, "plain"), atoms, plain, free).seconds_per_step]
            )
    whole, alone, dummy = 1000 * np.array(times).T
    detail = "{:.2f} ms, against {:.2f} + {:.2f} ms".format(
        *np.median([whole, alone, dummy], axis=1)
    )
    measure = "a step through i-PI over the step alone plus i-PI's with a dummy, 108 atoms"
    return [row(measure, whole / (alone + dummy), detail)]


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
        ours, torch = seconds(first_answer, lambda: subprocess.run(only_import, check=True))
    for driver in drivers:
        driver.wait()
    detail = f"{np.median(ours):.2f} s against {np.median(torch):.2f} s"
    return [row("a driver's start to its first answer over `import torch`", ours / torch, detail)]
