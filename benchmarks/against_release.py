"""Each shipped model beside release e3f9dc4 as it was installed: in torch, and not compiled."""

import io
import os
import pickle
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
from systems import advance, request, shipped_states, thermalised
from timing import row, seconds

from ipi_symplectic import Stepper, load_model

RELEASE, _STEPS = "e3f9dc4", 5
#: Runs in the release's own code, with the memory setting that its driver had.
_WORKER = f"""
import pickle, sys
from dataclasses import replace
from ipi_symplectic import Stepper, StepRequest, load_model
from ipi_symplectic.allocator import keep_freed_memory
keep_freed_memory()
stepper = Stepper(load_model(sys.argv[1], device="cpu", compile="off"))
state = StepRequest(*pickle.load(sys.stdin.buffer))
while sys.stdin.buffer.read(1):
    for _ in range({_STEPS}):
        step = stepper.step(state)
        state = replace(state, positions=state.positions + step.dq, momenta=state.momenta + step.dp)
    print(flush=True)
"""


def unpack(release: str, folder: Path) -> Path:
    """Return a copy of a release from this clone's history."""
    archive = subprocess.check_output(["git", "archive", release], cwd=Path(__file__).parents[1])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / release, filter="data")
    return folder / release


def measure(folder: Path) -> list[dict]:
    """Let both take the same steps in turn."""
    release = unpack(RELEASE, folder)
    return [_compare(name, *state, release) for name, state in shipped_states().items()]


def _compare(name: str, atoms: object, temperature: float, release: Path) -> dict:
    model = load_model(name, device="cpu")
    start = request(thermalised(atoms, model, temperature), model)
    stepper, states, counts = Stepper(model), [start], []
    with subprocess.Popen(
        [sys.executable, "-c", _WORKER, name],
        cwd=release,
        env=os.environ | {"PYTHONPATH": "."},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    ) as worker:
        arrays = (start.numbers, start.masses, start.cell, start.positions, start.momenta)
        pickle.dump((*arrays, start.timestep), worker.stdin)

        def released() -> None:
            worker.stdin.write(b"\n")
            worker.stdin.flush()
            if not worker.stdout.readline():
                raise RuntimeError(f"release {RELEASE} did not take its steps")

        now, then = seconds(
            lambda: counts.append(advance(stepper, states, _STEPS)), released, turns=2
        )
    pace = 1e6 * np.median(now) / _STEPS / len(start.numbers)
    detail = (
        f"{len(start.numbers)} atoms, {pace:.0f} µs per atom, {np.mean(counts):.1f} evaluations"
    )
    return row(f"speed over release {RELEASE}, {name}", then / now, detail)
