"""Every kernel compiles for an H100, with or without one."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

COMPILE = """
import sys, torch
from support.kernels import charged, random_explicit, random_stored
from support.triton_modes import aim_at_an_h100
aim_at_an_h100()
from ipi_symplectic.models.gpu import model, tuning

stored = {stored}
kernels = model.GpuModel([stored], torch.device("cpu"), tuning.TUNINGS["{size}"])
key = model._Key(1, (40,) * len(stored.info.numbers), 8, *{more})
launches = [each for each in kernels._new_program(key, 32, 32).launches if {wanted}]
for launch in {{each.variant: each for each in launches}}.values():
    code = launch.compiled()
    assert code.asm["cubin"] and code.metadata.target.arch == 90
    assert code.metadata.shared <= 99 * 1024, "the smallest cards that Triton serves have no more"
    print(launch.kernel.__name__)
"""


def compiled(folder, stored, size, more=(), wanted="True"):
    """Return the names of the kernels that have compiled."""
    tests = str(Path(__file__).parents[2])
    paths = os.pathsep.join(filter(None, [tests, os.environ.get("PYTHONPATH")]))
    settings = {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(folder), "PYTHONPATH": paths}
    code = COMPILE.format(stored=stored, size=size, more=more, wanted=wanted)
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return set(done.stdout.split())


@pytest.mark.slow
@pytest.mark.parametrize("beads", [1, 4])  # Triton makes a constant of the number 1.
def test_the_charges_and_the_beads_for_sm_90(tmp_path, beads):
    wanted = "each.kernel.fn.__module__.endswith(('coulomb', 'ring'))"
    stored, more = "charged(random_explicit(0, 1, 4))", (beads, (9, 10, 12), True)
    found = compiled(tmp_path, stored, "small", more, wanted)
    assert {"spread", "gather", "respond", "add_to_virial"} <= found
    assert ("fly" in found) == (beads > 1)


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
    assert {"fill_rows", "pool", "run_layers", "unpool", last} <= compiled(tmp_path, stored, size)
