"""Every kernel compiles for an H100, with or without one."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

COMPILE = """
import sys, torch
from support.kernels import random_explicit, random_stored
from support.triton_modes import aim_at_an_h100
aim_at_an_h100()
from ipi_symplectic.models.gpu import model, tuning

stored = {stored}
kernels = model.GpuModel([stored], torch.device("cpu"), tuning.TUNINGS["{size}"])
program = kernels._new_program(model._Key(1, (40,) * len(stored.info.numbers), 8), 32, 32)
for launch in {{each.variant: each for each in program.launches}}.values():
    code = launch.compiled()
    assert code.asm["cubin"] and code.metadata.target.arch == 90
    assert code.metadata.shared <= 99 * 1024, "the smallest cards that Triton serves have no more"
    print(launch.kernel.__name__)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stored", "size", "last"),
    [
        ("random_explicit(0, 1, 10, 64)", "large", "kick"),
        ("random_stored(0, 1, 4)", "medium", "decide"),
        ("random_stored(0, 2, 4, 64, 2, 'gradient')", "small", "decide"),
    ],
)
def test_for_sm_90(tmp_path, stored, size, last):
    tests = str(Path(__file__).parents[2])
    paths = os.pathsep.join(filter(None, [tests, os.environ.get("PYTHONPATH")]))
    settings = {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path), "PYTHONPATH": paths}
    command = [sys.executable, "-c", COMPILE.format(stored=stored, size=size)]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    assert {"fill_rows", "pool", "run_layers", "unpool", last} <= set(done.stdout.split())
