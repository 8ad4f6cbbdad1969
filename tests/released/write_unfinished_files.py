"""Write a killed ``learn`` of the explicit kind and a killed ``train``, with the release's code.

    PYTHONPATH=OLD_CHECKOUT:OLD_CHECKOUT/tests \\
        python tests/released/write_unfinished_files.py tests/released/f26593a

They use the structure and the data of earlier releases.
"""

import os
import subprocess
import sys
import time
from pathlib import Path

import torch
from support.learning import BRIEF_COMMAND

LEARN = (
    "learn ../76e70c2/argon.extxyz --calculator lj --temperatures 30,60 --max-calls 1200 "
    "--max-drift 0.5 --max-error 0.3 --jobs 1 -o half.safetensors"
)
TRAIN = (
    "train ../e3f9dc4/data --steps 150 --width 32 --radial 4 --cutoff 4.2 --batch-atoms 32 -o half"
)
SAVING_OFTEN = (
    "import sys, ipi_symplectic.training.descent as d, ipi_symplectic.cli.main as m;"
    "d._CHECKPOINT_SECONDS = 0.3; m.main(sys.argv[1:])"
)


def kill_when(command, condition):
    process = subprocess.Popen(command)
    while not condition():
        time.sleep(0.002)
    process.kill()


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    data, checkpoint = Path("half.learn/data/trajectories.records"), Path("half.checkpoint")
    kill_when(
        [*BRIEF_COMMAND, *LEARN.split()],
        lambda: data.exists() and b"explicit-round2-0002" in data.read_bytes(),
    )
    kill_when(
        [sys.executable, "-c", SAVING_OFTEN, *TRAIN.split()],
        lambda: checkpoint.exists() and torch.load(checkpoint)["stages"],
    )
