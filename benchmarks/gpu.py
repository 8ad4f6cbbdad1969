"""The step on a GPU node, in wall time and with default settings, beside GPUMD.

python benchmarks/gpu.py --nep nep89.txt [--gpumd PROGRAM] [--dir FOLDER] [--only PART ...]

Two models are learned into the folder first, which needs no GPU and is the part ``models``.
"""

import argparse
import functools
import itertools
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from ase import Atoms
from ase.build import bulk
from ase.spacegroup import crystal as from_spacegroup
from record import record
from systems import ALUMINIUM, EXPLICIT, UNCHARGED, WATER, advance, crystal, request, shipped_states
from timing import REPEATS, row, seconds

from ipi_symplectic import Drivers, Dynamics, Stepper, StepRequest, load_model, simulate
from ipi_symplectic.units import KB

MELT, OXIDE, TWO_LAYERS = "melt", "batio3", "gete-sevennet-30fs"
#: The model, the copies of its small cell along each axis, the replicas and ``repeat``.
CASES = [
    *((EXPLICIT, copies, 1, 100) for copies in (1, 2, 4, 8, 16)),
    *((EXPLICIT, copies, 1, 1) for copies in (2, 16)),
    (EXPLICIT, 1, 64, 100),
    (MELT, 8, 1, 100),
    (OXIDE, 15, 1, 100),
    *((ALUMINIUM, copies, 1, 100) for copies in (2, 8)),
    # Nothing was tuned on these.
    (EXPLICIT, 46, 1, 10),
    (OXIDE, 3, 1, 100),
    *((name, 6, 1, 20) for name in (UNCHARGED.stem, WATER)),
    (TWO_LAYERS, 6, 1, 10),
]
#: Verlet's step in fs for GPUMD's NEP89, as in the other benchmarks of aluminium.
_VERLET_STEP = 10.0
#: A timing lasts at least this many seconds.
_SHORTEST = 0.05
_FIRST_STEP = """
from ase.build import bulk
from ipi_symplectic import Stepper, StepRequest, load_model
atoms = bulk("Al", a=4.02, cubic=True).repeat(24)
state = atoms.cell.array, atoms.positions, atoms.get_momenta()
Stepper(load_model("{model}")).step(StepRequest(atoms.numbers, atoms.get_masses(), *state, 30.0))
"""


def small_cell(name: str) -> tuple[Atoms, float]:
    """Return the cell that a model's systems are copies of, and its temperature in K."""
    if name == MELT:
        return crystal(6, lattice=4.25), 1400.0
    if name == OXIDE:
        sites = [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0.5, 0)]
        unit = from_spacegroup("BaTiO", sites, spacegroup=221, cellpar=[4.01] * 3 + [90] * 3)
        return unit.repeat(3), 500.0
    if name == UNCHARGED.stem:
        return shipped_states()[WATER]
    return (crystal(), 500.0) if name in (EXPLICIT, ALUMINIUM) else shipped_states()[name]


def learn(folder: Path, name: str, atoms: Atoms, *words: str) -> subprocess.Popen:
    """Start ``learn``."""
    atoms.write(folder / f"{name}.extxyz")
    command = [sys.executable, "-m", "ipi_symplectic", "learn", f"{name}.extxyz", *words]
    return subprocess.Popen([*command, "-o", f"{name}.safetensors"], cwd=folder)


def models(options: argparse.Namespace) -> None:
    """Learn the melt of aluminium from EMT, and BaTiO₃ from NEP89."""
    for name, atoms, calculator, temperatures in (
        (MELT, crystal(lattice=4.25), "emt", "1000,1500"),
        (OXIDE, small_cell(OXIDE)[0], f"nep:{options.nep}", "250,600"),
    ):
        if not (options.dir / f"{name}.safetensors").exists():
            words = ["--calculator", calculator, "--temperatures", temperatures]
            learn(options.dir, name, atoms, *words, "--kind", "explicit", "--jobs", "1").wait()


def source(name: str, folder: Path) -> str | Path:
    """Return what ``load_model`` takes for a model."""
    if name == UNCHARGED.stem:
        return UNCHARGED
    return folder / f"{name}.safetensors" if name in (MELT, OXIDE) else name


def repeated(start: StepRequest, repeat: int) -> StepRequest:
    """Return a request with everything switched on."""
    return replace(start, timestep=repeat * start.timestep, repeat=repeat, impulse=True)


def heated(atoms: Atoms, kelvin: float, rng: np.random.Generator) -> Atoms:
    """Return a copy with fresh thermal momenta."""
    atoms = atoms.copy()
    spread = np.sqrt(KB * kelvin * atoms.get_masses())[:, None]
    atoms.set_momenta(spread * rng.standard_normal((len(atoms), 3)))
    return atoms


def settled(name: str, stepper: Stepper) -> tuple[Atoms, float]:
    """Return a model's small cell after some thousand steps at its temperature, and that."""
    (atoms, kelvin), rng = small_cell(name), np.random.default_rng(0)
    sites = atoms.positions.copy()
    for _ in range(60 if name == MELT else 6):
        atoms = heated(atoms, kelvin, rng)
        atoms.positions += stepper.step(repeated(request(atoms, stepper.model), 50)).dq
    if name == MELT and not (atoms.positions - sites).std(axis=0).min() > 2:
        raise RuntimeError("the metal has not melted")
    return atoms, kelvin


def grown(name: str, small: tuple[Atoms, float], copies: int, seed: int = 0) -> Atoms:
    """Return copies of a small cell. A melt's atoms are in no order, as after a long run."""
    rng, atoms = np.random.default_rng(seed), small[0].repeat(copies)
    return heated(atoms[rng.permutation(len(atoms))] if name == MELT else atoms, small[1], rng)


def paces(steppers: list[Stepper], states: list[StepRequest], moving: bool = False) -> np.ndarray:
    """Return each stepper's seconds for a step of a batch, (steppers, repeats).

    :param moving: whether the batch goes on from each result. The native step needs that, since it
        keeps its neighbours; the GPU searches in every step.
    """
    tasks = [
        functools.partial(advance, each, list(states), 1)
        if moving
        else functools.partial(each.step_batch, states)
        for each in steppers
    ]
    for _ in range(2):  # The first turn allocates.
        began = time.perf_counter()
        for task in tasks:
            task()
    turns = int(_SHORTEST / (time.perf_counter() - began)) + 1
    return seconds(*tasks, turns=turns, clock=time.perf_counter) / states[0].repeat


def _compile(model: str | Path, name: str, copies: int) -> None:
    atoms, stepper = small_cell(name)[0].repeat(copies), Stepper(load_model(model))
    stepper.step_batch([request(atoms, stepper.model)])


def steps(options: argparse.Namespace) -> list[dict]:
    """Time ``Stepper``, after all shapes have been compiled side by side."""
    shapes = {(name, min(copies, 8)) for name, copies, *_ in CASES} | {(c[0], 1) for c in CASES}
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for job in [pool.submit(_compile, source(s[0], options.dir), *s) for s in shapes]:
            job.result()
    rows, cells = [], {}
    for name, copies, replicas, repeat in CASES:
        if name not in cells:
            cells[name] = settled(
                name, Stepper(load_model(source(name, options.dir), allow_unfit=True))
            )
        stepper = Stepper(load_model(source(name, options.dir), allow_unfit=True))
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        systems = (grown(name, cells[name], copies, seed) for seed in range(replicas))
        states = [repeated(request(atoms, stepper.model), repeat) for atoms in systems]
        atoms, (pace,) = len(states[0].numbers), paces([stepper], states)
        memory = (torch.cuda.max_memory_allocated() - before) / (atoms * replicas)
        sizes = {"atoms": atoms, "replicas": replicas, "repeat": repeat, "bytes": memory}
        status = max(result.status for result in stepper.step_batch(states)).name
        rows.append(row(name, pace, stepper.model.backend, status=status, **sizes))
        print(rows[-1], flush=True)
        del stepper, states
    return rows


def choices(options: argparse.Namespace) -> list[dict]:
    """Time ``auto`` against both devices, around the size at which it changes its mind."""
    rows, rng = [], np.random.default_rng(0)
    for name in (EXPLICIT, ALUMINIUM):
        steppers = [Stepper(load_model(name, device=each)) for each in ("auto", "cpu", "cuda")]
        for cells in ((1, 1, 1), (2, 2, 1), (3, 2, 1), (2, 2, 2), (3, 2, 2), (3, 3, 3), (6, 6, 6)):
            for repeat in (1, 20):
                atoms = heated(crystal(1).repeat(cells), 300.0, rng)
                start = repeated(request(atoms, steppers[0].model), repeat)
                auto, *named = paces(steppers, [start], moving=True)
                share, picked = np.min(named, axis=0) / auto, steppers[0].model.backend
                sizes = {"atoms": len(atoms), "repeat": repeat, "paces": np.median(named, axis=1)}
                rows.append(row(name, share, picked, **sizes))
    return rows


def threads(options: argparse.Namespace) -> list[dict]:
    """Time the native step with default settings against one thread, on 8 cores and on all."""
    rows, cores = [], sorted(os.sched_getaffinity(0))
    for name, allowed in itertools.product((EXPLICIT, ALUMINIUM), (cores[:8], cores)):
        small = settled(name, Stepper(load_model(name)))
        os.sched_setaffinity(0, allowed)
        for copies, count in ((4, 10), (8, 2)):
            steppers = [Stepper(load_model(name, device="cpu")) for _ in range(2)]
            steppers[1].model.use_threads(1)
            state = request(grown(name, small, copies), steppers[0].model)
            tasks = (functools.partial(advance, each, [state], count) for each in steppers)
            several, one = seconds(*tasks, clock=time.perf_counter)
            rows.append(row(name, one / several, atoms=len(state.numbers), cores=len(allowed)))
        os.sched_setaffinity(0, cores)
    return rows


def first_steps(options: argparse.Namespace) -> list[dict]:
    """Time a new process up to its first step of 55,296 atoms, before and after the cache fills."""
    rows = []
    for name in (EXPLICIT, ALUMINIUM):
        with tempfile.TemporaryDirectory() as cache:
            for detail in ("empty cache", "full cache"):
                began, command = time.perf_counter(), _FIRST_STEP.format(model=name)
                environment = os.environ | {"TRITON_CACHE_DIR": cache}
                subprocess.run([sys.executable, "-c", command], env=environment, check=True)
                rows.append(row(name, [time.perf_counter() - began], detail))
    return rows


def through_ipi(options: argparse.Namespace) -> list[dict]:
    """Time stock i-PI and a driver on a socket against ``Stepper``, with ``repeat`` 100."""
    rows = []
    for name, copies, count in ((EXPLICIT, 4, 200), (EXPLICIT, 8, 40), (ALUMINIUM, 4, 60)):
        stepper = Stepper(load_model(name))
        atoms = grown(name, settled(name, stepper), copies)
        (alone,) = paces([stepper], [repeated(request(atoms, stepper.model), 100)])
        dynamics = Dynamics(3000.0, count, symplectic={"repeat": 100}, energies=False, stride=2)
        with tempfile.TemporaryDirectory() as folder:
            timing = simulate(folder, atoms, dynamics, Drivers(name))
            said = Path(folder, "driver-stepper-1.log").read_text(encoding="utf-8")
        picked = re.findall(r"picked \S+ \((\w+)\)", said)[0]
        rows.append(row(name, 100 * alone / timing.seconds_per_step, picked, atoms=len(atoms)))
    return rows


def learning(options: argparse.Namespace) -> list[dict]:
    """Time the README's ``learn`` on each device, side by side. If ``cuda`` is last, stop it."""
    words = "--calculator emt --temperatures 300,600 --timestep 20fs --max-calls 3000 --jobs 4"
    atoms, rows = bulk("Cu", a=3.6, cubic=True).repeat(3), []
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        running = {
            device: learn(Path(folder), device, atoms, *words.split(), "--device", device)
            for device in ("auto", "cpu", "cuda")
        }
        while running:
            time.sleep(0.2)
            taken = time.perf_counter() - began
            for device, process in list(running.items()):
                if device == "cuda" and len(running) == 1:
                    process.terminate()
                    process.wait()
                if (status := process.poll()) is not None:
                    del running[device]
                    rows.append(row(device, [taken], status=status))
    return rows


def gpumd(options: argparse.Namespace) -> list[dict]:
    """Time GPUMD's steps of NEP89 at constant energy, with no output, by its own clock."""
    rows = []
    for copies, count in ((1, 300), (2, 300), (4, 200), (8, 100), (16, 30)):
        atoms = crystal(3 * copies)
        lines = [f"potential {options.nep}", "velocity 1000", f"time_step {_VERLET_STEP}"]
        lines += ["ensemble nve", f"run {count}"] * (1 + REPEATS)
        with tempfile.TemporaryDirectory() as folder:
            atoms.write(Path(folder, "model.xyz"), format="extxyz")
            Path(folder, "run.in").write_text("\n".join(lines) + "\n", encoding="utf-8")
            said = subprocess.check_output([options.gpumd], cwd=folder, text=True)
        speeds = np.array(re.findall(r"Speed of this run = (\S+)", said)[1:], float)
        rows.append(row("NEP89", len(atoms) / speeds, atoms=len(atoms), step=_VERLET_STEP))
    return rows


PARTS: dict[str, Callable[[argparse.Namespace], list[dict] | None]] = {
    part.__name__: part
    for part in (models, first_steps, steps, choices, threads, through_ipi, gpumd, learning)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nep", type=lambda text: Path(text).resolve(), help="NEP89's file")
    parser.add_argument("--gpumd", type=lambda text: Path(text).resolve(), help="the program")
    parser.add_argument("--dir", type=Path, default=Path("work/gpu"), help="for the two models")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args()
    arguments.dir.mkdir(parents=True, exist_ok=True)
    for chosen in arguments.only:
        if (chosen != "gpumd" or arguments.gpumd) and (found := PARTS[chosen](arguments)):
            record("gpu", chosen, {"card": torch.cuda.get_device_name(), "rows": found})
            print(chosen, *found, sep="\n", flush=True)
