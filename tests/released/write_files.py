"""Write one file of each stored format into a folder, with the release on ``PYTHONPATH``.

    PYTHONPATH=OLD_CHECKOUT python tests/released/write_files.py tests/released/e3f9dc4

The files in a release's folder are never written again: they stand for what users have stored.
"""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import torch
from ase.build import bulk
from ipi_symplectic.drivers.simulation import Drivers, Dynamics, simulate

from ipi_symplectic import Stepper, StepRequest, load_model

SHAPE = "--width 32 --radial 4 --cutoff 4.2 --batch-atoms 32 --layers 2 --corrector gradient"
TRAIN = f"train data --steps 200 {SHAPE} --compile off -o"
EAGER_CHECKPOINTS = (
    "import sys, ipi_symplectic.training.descent as d, ipi_symplectic.cli.main as m;"
    "d._CHECKPOINT_SECONDS = 2; m.main(sys.argv[1:])"
)


def command(words):
    subprocess.run([sys.executable, "-m", "ipi_symplectic", *words.split()], check=False)


def write_checkpoint():
    process = subprocess.Popen([sys.executable, "-c", EAGER_CHECKPOINTS, *TRAIN.split(), "half"])
    while not (Path("half.checkpoint").exists() and torch.load("half.checkpoint")["stages"]):
        time.sleep(0.05)
    process.kill()


def write_step():
    stored = np.load("data/trajectory-0000.npz")
    state = [stored[name] for name in ("numbers", "masses", "cell")]
    request = StepRequest(*state, stored["positions"][0], stored["momenta"][0], 20.0, impulse=True)
    result = Stepper(load_model("model.safetensors")).step(request)
    found = {name: getattr(result, name).tolist() for name in ("dq", "dp", "impulse")}
    Path("step.json").write_text(json.dumps(found))


def write_restart(atoms):
    for steps, name in ((4, "RESTART"), (8, "RESTART-later")):
        dynamics = Dynamics(20.0, steps, "nvt", stride=1, energies=False)
        simulate("run", atoms, dynamics, Drivers("model.safetensors"))
        # i-PI's opening comment names the machine and the folder.
        Path(name).write_text(Path("run/RESTART").read_text().partition("-->")[2].lstrip("\n"))
    shutil.rmtree("run")


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    copper = bulk("Cu", a=3.6, cubic=True).repeat((2, 2, 1))
    copper.write("POSCAR")
    times = "--timestep 20fs --equilibration 0.1ps --length 0.1ps --repeats 1"
    command(f"generate POSCAR --calculator emt --temperatures 300,500 {times} --jobs 1 -o data")
    command(f"{TRAIN} model.safetensors")
    write_checkpoint()
    write_step()
    write_restart(copper)
    Path("POSCAR").unlink()
