"""Write the formats that came with ``learn`` into a folder, with the release on ``PYTHONPATH``.

    PYTHONPATH=OLD_CHECKOUT:OLD_CHECKOUT/tests \\
        python tests/released/write_learned_files.py tests/released/76e70c2

The release's own tests shorten the fits, which keeps the files small and changes no format.
"""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

from ase.build import bulk
from support.learning import BRIEF_COMMAND

from ipi_symplectic import Drivers, Dynamics, Stepper, StepRequest, load_model, simulate
from ipi_symplectic.data.dataset import RECORDS, read_dataset

LEARN = (
    "learn argon.extxyz --calculator lj --temperatures 30,60 --max-calls 1500 --max-drift 0.5 "
    "--max-error 0.3 --jobs 1 -o"
)


def write_model_and_data():
    subprocess.run([*BRIEF_COMMAND, *LEARN.split(), "model.safetensors"], check=True)
    Path("model.learn/tests").rename("data")
    shutil.rmtree("model.learn")


def write_half_of_a_learn():
    """Kill it once the first round has been fitted, and its tests are being labelled."""
    process = subprocess.Popen([*BRIEF_COMMAND, *LEARN.split(), "half.safetensors"])
    tests = Path("half.learn/tests", RECORDS)
    while not (tests.exists() and b"test-0000" in tests.read_bytes()):
        time.sleep(0.002)
    process.kill()


def write_step(model):
    last = read_dataset(Path("data")).trajectories[-1]
    state = (last.numbers, last.masses, last.cell, last.positions[0], last.momenta[0])
    result = Stepper(model).step(StepRequest(*state, model.info.timestep, impulse=True))
    found = {name: getattr(result, name).tolist() for name in ("dq", "dp", "impulse")}
    Path("step.json").write_text(json.dumps(found))


def write_restart(atoms, timestep):
    drivers = Drivers("model.safetensors", calculator="lj")
    for steps, name in ((4, "RESTART"), (8, "RESTART-later")):
        dynamics = Dynamics(timestep, steps, "nvt", {"audit": 2}, 45.0, stride=1)
        simulate("run", atoms, dynamics, drivers)
        # i-PI's opening comment names the machine and the folder.
        Path(name).write_text(Path("run/RESTART").read_text().partition("-->")[2].lstrip("\n"))
    shutil.rmtree("run")


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    argon = bulk("Ar", a=5.3, cubic=True).repeat(2)
    argon.write("argon.extxyz")
    write_model_and_data()
    write_half_of_a_learn()
    learned = load_model("model.safetensors")
    write_step(learned)
    write_restart(argon, learned.info.timestep)
