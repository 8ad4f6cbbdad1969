"""The speed of the built-in models: evaluations, i-PI's share, large systems and batches."""

import functools
import multiprocessing
import os
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from ase import Atoms
from systems import ALUMINIUM, WATER, advance, crystal, request, thermalised, water

from ipi_symplectic import Stepper, load_model
from ipi_symplectic.launch.simulation import Drivers, Dynamics, simulate
from ipi_symplectic.models.allocator import keep_freed_memory
from ipi_symplectic.potentials.array_calculator import ArrayCalculator


class FreePotential(ArrayCalculator):
    """No forces, at no cost."""

    def evaluate(self, atoms: Atoms) -> tuple[float, np.ndarray, np.ndarray]:
        return 0.0, np.zeros((len(atoms), 3)), np.zeros((3, 3))


def row(measure: str, value: float, target: str, detail: str = "") -> dict:
    """Return a line of the table."""
    return {"measure": measure, "value": float(value), "target": target, "detail": detail}


def seconds(*tasks: Callable[[], object], rounds: int = 7) -> np.ndarray:
    """Time the tasks in turn, so that a busy spell slows them all; return each one's median."""
    times = np.zeros((rounds, len(tasks)))
    for line in times:
        for k, task in enumerate(tasks):
            began = time.perf_counter()
            task()
            line[k] = time.perf_counter() - began
    return np.median(times, axis=0)


def evaluations(device: str) -> list[dict]:
    """Count them over 200 steps at 300 K with default settings."""
    rows = []
    for name, atoms, target in [(ALUMINIUM, crystal(), 5), (WATER, water(), 6)]:
        model = load_model(name, device=device, compile="on")
        count = advance(Stepper(model), [request(thermalised(atoms, model), model)], 200)
        rows.append(row(f"S³ evaluations a step, {name}", count, f"at most {target}"))
    return rows


def overhead(device: str) -> list[dict]:
    """Take the stepper's own time and a native step from a whole step through i-PI."""
    model = load_model(ALUMINIUM, device=device, compile="on")
    atoms = thermalised(crystal(), model)
    stepper, states, steps = Stepper(model), [request(atoms, model)], 400
    learned = Dynamics(30.0, steps, "nvt", stride=100, energies=False)
    native = replace(learned, timestep=1.0, steps=3 * steps, symplectic=None)
    os.environ["PYTHONPATH"] = str(Path(__file__).parent)
    ours = Drivers(ALUMINIUM, device=device, threads=torch.get_num_threads())
    free, times = Drivers(calculator="throughput:FreePotential"), []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            times.append(
                [
                    simulate(Path(folder, "learned"), atoms, learned, ours).seconds_per_step,
                    seconds(lambda: advance(stepper, states, steps), rounds=1)[0] / steps,
                    simulate(Path(folder, "native"), atoms, native, free).seconds_per_step,
                ]
            )
    whole, alone, plain = 1000 * np.median(times, axis=0)
    detail = f"whole step {whole:.1f} ms, stepper alone {alone:.1f} ms, native step {plain:.1f} ms"
    share = 100 * (whole - alone - plain) / whole
    return [
        row("% of a step in i-PI and the socket, beyond a native step", share, "under 10", detail)
    ]


def _peak_bytes() -> float:
    """Linux's high-water mark; that of ``getrusage`` would start at the parent's."""
    return 1024.0 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def _at_size(atoms: Atoms, device: str) -> tuple[float, float, float]:
    """Return added bytes for each atom, evaluations, and the process's peak bytes."""
    keep_freed_memory()
    model = load_model(ALUMINIUM, device=device, compile="on")
    stepper = Stepper(model)
    advance(stepper, [request(crystal(1), model)], 1)
    before, states = _peak_bytes(), [request(atoms, model)]
    advance(stepper, states, 2)
    count = advance(stepper, states, max(10, 30_000 // len(atoms)))
    return (_peak_bytes() - before) / len(atoms), count, _peak_bytes()


def scaling(device: str) -> list[dict]:
    """Time the sizes in turn, and take each one's memory in a new process.

    A large crystal is copies of a thermal one, shaken apart.
    """
    model, found = load_model(ALUMINIUM, device=device, compile="on"), {}
    stepper, tasks, work = Stepper(model), [], []
    small = thermalised(crystal(), model)
    for copies in [(1, 1, 1), (2, 2, 2), (3, 3, 3), (4, 5, 5)]:
        atoms = small.repeat(copies)
        atoms.set_momenta(np.random.default_rng(0).permutation(atoms.get_momenta()))
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            found[len(atoms)] = pool.submit(_at_size, atoms, device).result()
        # Ten steps or more, so that neighbour searches count.
        steps = max(10, 10_000 // len(atoms))
        tasks.append(functools.partial(advance, stepper, [request(atoms, model)], steps))
        work.append(steps * len(atoms))
    pace = seconds(*tasks, rounds=5) / work
    memory, count, peak = np.array(list(found.values())).T

    def listed(values: np.ndarray, unit: str) -> str:
        return ", ".join(f"{n}: {v:.3g}{unit}" for n, v in zip(found, values, strict=True))

    span = f"{min(found)} to {max(found)} atoms"
    return [
        row(
            f"time an atom, {span}, over 864's",
            pace.max() / pace[1],
            "at most 1.3",
            listed(1e6 * pace, " µs"),
        ),
        row(
            f"memory an atom, {span}, over 864's",
            memory.max() / memory[1],
            "at most 1.3",
            listed(memory / 1e3, " kB"),
        ),
        row(
            f"rise in evaluations a step, {span}",
            count.max() - count[0],
            "at most 1",
            listed(count, ""),
        ),
        row(f"peak memory in GB, {max(found)} atoms", peak[-1] / 1e9, "under 4"),
    ]


def batching(device: str) -> list[dict]:
    """Step 8 replicas of 32 atoms as one batch, and one after another."""
    model = load_model(ALUMINIUM, device=device, compile="on")
    batch = [request(thermalised(crystal(2), model, seed=seed), model) for seed in range(8)]
    singles, stepper = [[state] for state in batch], Stepper(model)
    together, apart = seconds(
        lambda: advance(stepper, batch, 10),
        lambda: [advance(stepper, single, 1) for _ in range(10) for single in singles],
        rounds=15,
    )
    detail = f"{100 * together:.1f} ms against {100 * apart:.1f} ms"
    return [row("throughput of 8 × 32 atoms in one batch", apart / together, "at least 2", detail)]


def compiling(device: str) -> list[dict]:
    """Step 108 atoms with and without compiled networks."""
    fast, slow = (load_model(ALUMINIUM, device=device, compile=mode) for mode in ("on", "off"))
    states = [request(thermalised(crystal(), fast), fast)]
    compiled, plain = seconds(
        lambda: advance(Stepper(fast), states, 10), lambda: advance(Stepper(slow), states, 10)
    )
    detail = f"{100 * compiled:.1f} ms against {100 * plain:.1f} ms"
    return [row("gain of compiling, 108 atoms", plain / compiled, "", detail)]
