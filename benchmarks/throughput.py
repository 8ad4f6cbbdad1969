"""How the cost of a native step depends on the model, the elements, the threads and the size."""

import functools
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
from ase import Atoms
from systems import ALUMINIUM, EXPLICIT, advance, crystal, request, shipped_states, thermalised
from timing import row, seconds

from ipi_symplectic import Stepper, load_model
from ipi_symplectic.models.catalogue import shipped_models
from ipi_symplectic.models.native.library import usable_instructions
from ipi_symplectic.models.native.model import NativeModel
from ipi_symplectic.models.storage import StoredModel, read_stored

_SPAWN = multiprocessing.get_context("spawn")


def shipped() -> list[dict]:
    """Time each shipped model on the default back end, and in plain torch."""
    rows = []
    for name, (atoms, kelvin) in shipped_states().items():
        model = load_model(name, device="cpu", allow_unfit=True)
        in_torch = load_model(name, device="cpu", backend="torch", compile="off", allow_unfit=True)
        start, steps = request(thermalised(atoms, model, kelvin), model), 4
        tasks = [functools.partial(advance, Stepper(m), [start], steps) for m in (model, in_torch)]
        native, slow = seconds(*tasks) * 1e6 / steps / len(atoms)
        sizes = {"atoms": len(atoms), "evaluations": advance(Stepper(model), [start], 20)}
        detail = "{atoms} atoms, {evaluations:.1f} evaluations".format(**sizes)
        rows.append(row(f"µs per atom, {name}", native, detail, **sizes))
        rows.append(row(f"speed over plain torch, {name}", slow / native))
    return rows


def as_alloy(stored: StoredModel, numbers: tuple[int, ...]) -> StoredModel:
    """Return a model of one element as one of several that all behave like it."""
    count, weights = len(numbers), {}
    for name, weight in stored.weights.items():
        last = name.rpartition(".")[2]
        if name == "predictor.radial":
            weight = weight.repeat(count**2, 0)
        elif ".mixers." in name or last in ("log_inner", "pair_force", "pair_force_scale", "jerk"):
            weight = np.tile(weight, (count, count, 1)[: weight.ndim]) / (
                count if last == "mean" else 1
            )
        elif ".first" in name or ".last" in name:
            weight = weight.repeat(count, 0)
        weights[name] = weight
    masses = dict.fromkeys(numbers, *stored.info.masses.values())
    return replace(
        stored, weights=weights, info=replace(stored.info, numbers=numbers, masses=masses)
    )


def elements() -> list[dict]:
    """Take the very same steps with the atoms labelled at random as five elements, and as one."""
    stored, numbers = read_stored(shipped_models()[ALUMINIUM]), (24, 25, 26, 27, 28)
    one, five = Stepper(NativeModel(stored)), Stepper(NativeModel(as_alloy(stored, numbers)))
    pure = [request(thermalised(crystal(6), one.model), one.model)]
    mixed = [replace(pure[0], numbers=np.random.default_rng(0).choice(numbers, 864))]
    np.testing.assert_allclose(five.step(mixed[0]).dp, one.step(pure[0]).dp, atol=1e-4)
    few, many = seconds(lambda: advance(one, pure, 5), lambda: advance(five, mixed, 5), turns=4)
    return [row("a step with five elements over one with one, 864 atoms", many / few)]


def instructions() -> list[dict]:
    """Compare each library that this processor can run with the portable one."""
    stored, names = read_stored(shipped_models()[ALUMINIUM]), usable_instructions()
    steppers = [Stepper(NativeModel(stored, None, name)) for name in names]
    start = request(thermalised(crystal(6), steppers[0].model), steppers[0].model)
    *times, portable = seconds(
        *(functools.partial(advance, s, [start], 5) for s in steppers), turns=2
    )
    return [
        row(f"speed of {name} over the portable code", portable / own)
        for name, own in zip(names, times, strict=False)
    ]


@functools.cache
def _run_of_4000(threads: int) -> tuple[Stepper, list]:
    model = load_model(ALUMINIUM, device="cpu")
    model.use_threads(threads)
    return Stepper(model), [request(thermalised(crystal(10), model), model)]


def _step_4000(threads: int, steps: int) -> None:
    advance(*_run_of_4000(threads), steps)


def threads() -> list[dict]:
    """Take ten steps with two threads, and five in each of two processes at once."""
    with ProcessPoolExecutor(1, _SPAWN) as other:

        def apart() -> None:
            pending = other.submit(_step_4000, 1, 5)
            _step_4000(1, 5)
            pending.result()

        tasks = (lambda: _step_4000(2, 10), apart, lambda: _step_4000(1, 10))
        shared, separate, alone = seconds(*tasks, turns=2, clock=time.perf_counter)
    detail = f"{np.median(alone / shared):.2f} times the speed of one thread"
    return [row("speed of two threads over two processes, 4000 atoms", separate / shared, detail)]


def _peak_bytes() -> float:
    """Linux's high-water mark; that of ``getrusage`` would start at the parent's."""
    return 1024.0 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def _memory(small: Atoms, copies: tuple[int, ...]) -> float:
    """Return the bytes per atom that three steps add to a new process, the state included."""
    model = load_model(EXPLICIT, device="cpu")
    advance(Stepper(model), [request(crystal(1), model)], 1)
    before, atoms = _peak_bytes(), _copied(small, copies)
    advance(Stepper(model), [request(atoms, model)], 3)
    return (_peak_bytes() - before) / len(atoms)


def _copied(small: Atoms, copies: tuple[int, ...]) -> Atoms:
    """A large crystal is copies of a thermal one, with the momenta shuffled among its atoms."""
    atoms = small.repeat(copies)
    atoms.set_momenta(np.random.default_rng(0).permutation(atoms.get_momenta()))
    return atoms


def scaling() -> list[dict]:
    """Time each size in turn with 864 atoms, and take each one's memory in a new process."""
    model, rows, memory = load_model(EXPLICIT, device="cpu"), [], []
    small = thermalised(crystal(6), model)
    base = functools.partial(advance, Stepper(model), [request(small, model)], 100)
    for copies in [(1, 1, 1), (3, 3, 4), (10, 11, 11)]:
        with ProcessPoolExecutor(1, _SPAWN) as pool:
            memory.append(pool.submit(_memory, small, copies).result() / 1e3)
        atoms = _copied(small, copies)
        if len(atoms) > len(small):
            steps, stepper = (
                max(1, 86_400 // len(atoms)),
                Stepper(load_model(EXPLICIT, device="cpu")),
            )
            large, usual = seconds(
                functools.partial(advance, stepper, [request(atoms, model)], steps), base
            )
            ratios = large / (steps * len(atoms)) / (usual / 86_400)
            rows.append(row(f"time per atom at {len(atoms)} atoms over 864", ratios))
    detail = "at each size: " + ", ".join(f"{value:.2f}" for value in memory)
    return [*rows, row(f"memory per atom in kB, 864 to {len(atoms)} atoms", memory, detail)]
