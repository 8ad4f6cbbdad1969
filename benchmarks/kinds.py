"""What ``learn`` makes with no flags, beside its implicit model and the hard baseline.

python benchmarks/kinds.py --calculator nep:nep89.txt [--systems NAME ...]

Each part is kept in the folder, so the command resumes. All times are processor times.
"""

import argparse
import itertools
import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import plain_potential as plain
from ase import Atoms
from ase.calculators.calculator import BaseCalculator
from record import record
from systems import advance, request
from timing import row, seconds

from ipi_symplectic import Stepper, load_model
from ipi_symplectic.allocator import keep_freed_memory
from ipi_symplectic.analysis.limits import drift_limit
from ipi_symplectic.analysis.rollout import Rollout
from ipi_symplectic.analysis.statistics import drift
from ipi_symplectic.data.dataset import Trajectory, read_dataset
from ipi_symplectic.learning.options import folder_of
from ipi_symplectic.models.storage import read_stored
from ipi_symplectic.potentials import load_calculator
from ipi_symplectic.units import FS, KB

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from materials_cells import Material, materials  # noqa: E402

#: The length in ps of the run at the hottest temperature.
_LONG_RUN = 300.0
#: The true energy is taken this many times in a run.
_ENERGIES = 150
#: A run of the baseline has this many steps.
_BASELINE_STEPS = 12_000
#: Its step is shortened by this factor for as long as it clearly drifts too fast.
_SHORTER = 0.85
#: It is fitted for this share of the time that ``learn`` took, which is the share of the fits.
_FIT_SHARE = 0.5
#: Errors are taken on this many states of the long run.
_STATES = 12


def kept(path: Path, compute: Callable[[], dict]) -> dict:
    """Return a result that is computed once."""
    if not path.exists():
        path.write_text(json.dumps(compute()))
    return json.loads(path.read_text())


def learn(model: Path, material: Material, words: list[str]) -> dict:
    """Run ``learn`` on one core, and return what it took."""
    structure, before = model.with_name("structure.extxyz"), _children_seconds()
    material.small.write(structure)
    words = [str(structure), *words, "--temperatures", material.temperatures, "--jobs", "1"]
    command = [sys.executable, "-P", "-m", "ipi_symplectic", "learn", *words, "-o", str(model)]
    subprocess.run(command, check=False)
    stored = read_stored(model)
    return {
        "minutes": (_children_seconds() - before) / 60,
        **{"kind": stored.architecture.kind, "step": stored.info.timestep},
        "error": stored.training["errors"]["dp"],
        **{name: stored.training[name] for name in ("calls", "objections")},
    }


def _children_seconds() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def heating(atoms: Atoms, states: Iterable, count: int, step: float) -> tuple[dict, list[Atoms]]:
    """Follow the true energy over ``count`` states (q, p); also return where it was taken."""
    stride, frames, energies = count // _ENERGIES, [], []
    for q, p in itertools.islice(states, 0, count, stride):
        atoms.positions = q
        atoms.set_momenta(p)
        if not atoms.get_temperature() < 1e4:
            return {"drift": np.inf, "error": 0.0}, frames
        frames.append(atoms.copy())
        energies.append(1000 * atoms.get_total_energy() / len(atoms))
    slope, changes = (
        drift(np.arange(len(frames)) * stride * step / 1000, np.array(energies)),
        np.diff(energies),
    )
    found = {"drift": slope.value, "error": slope.error, "ps": len(frames) * stride * step / 1000}
    found["kelvin"] = np.mean([frame.get_temperature() for frame in frames])
    return found | {"largest change in deviations": np.abs(changes).max() / changes.std()}, frames


def long_run(model: Path, material: Material, calculator: BaseCalculator) -> dict:
    """Run at constant energy at the hottest temperature, and keep some of its states."""
    stepper, kelvin = Stepper(load_model(model)), float(material.temperatures.split(",")[-1])
    last = read_dataset(folder_of(model) / "tests").trajectories[0]
    atoms, rng = _frame(last, -1), np.random.default_rng(1)
    run, step = Rollout.thermal(stepper, atoms, kelvin, rng), stepper.model.info.timestep
    list(run.steps(3000, rng))
    # A run at constant energy keeps the thermostat's last fluctuation, so it waits for a small one.
    for state, _ in run.steps(3000, rng):
        if abs(np.mean(state.momenta**2 / state.masses[:, None]) / (KB * kelvin) - 1) < 0.01:
            break
    atoms.calc, count, strangeness = calculator, round(1000 * _LONG_RUN / step), []

    def states() -> Iterable:
        for state, result in run.steps(count):
            strangeness.append(result.strangeness)
            yield state.positions, state.momenta

    found, frames = heating(atoms, states(), count, step)
    chosen = frames[:: len(frames) // _STATES][:_STATES]
    np.save(model.with_name("states.npy"), [[a.positions, a.get_momenta()] for a in chosen])
    return found | {"failure": run.failure, "largest strangeness": max(strangeness)}


def _frame(trajectory: Trajectory, k: int) -> Atoms:
    state = {"positions": trajectory.positions[k], "momenta": trajectory.momenta[k]}
    return Atoms(
        trajectory.numbers, cell=trajectory.cell, pbc=True, masses=trajectory.masses, **state
    )


def _labelled_forces(model: Path) -> list[plain.Sample]:
    """The labels are velocity Verlet, so a frame and the next give the force at the first."""
    samples = []
    for t in read_dataset(folder_of(model) / "data").trajectories:
        step = t.interval * FS
        forces = (
            2 * (t.masses[:, None] * np.diff(t.positions, axis=0) / step - t.momenta[:-1]) / step
        )
        samples += [(_frame(t, k), own) for k, own in enumerate(forces)]
    return samples


class Baseline:
    """The plain potential that is fitted to a model's labels, and the hot states of its run."""

    def __init__(self, model: Path, minutes: float) -> None:
        samples, self.stepper = _labelled_forces(model), Stepper(load_model(model))
        shape, path = read_stored(model).architecture, model.with_name("plain.pt")
        network = plain.fitted(shape, samples, 60 * _FIT_SHARE * minutes, path)
        self.forces = plain.in_the_kernel(network, model.parents[1] / "plain.so", samples[0][0])
        first, self.states = _frame(read_dataset(folder_of(model) / "tests").trajectories[0], 0), []
        for first.positions, momenta in np.load(model.with_name("states.npy")):
            first.set_momenta(momenta)
            self.states.append(first.copy())

    def longest_step(self, calculator: BaseCalculator, kelvin: float) -> dict:
        """Return the Verlet step that has the model's error, unless it drifts beyond the limit."""
        timestep, counts = self.stepper.model.info.timestep, (1, 2, 3, 4, 6, 8)

        def errors(changes: Iterable[np.ndarray]) -> float:
            return float(np.linalg.norm((np.array(list(changes)) - exact) * weights) / size)

        def changes(forces: plain.Forces, count: int) -> Iterable[np.ndarray]:
            for atoms in self.states:
                *_, last = itertools.islice(plain.verlet(atoms, forces, timestep / count), count)
                yield last[1] - atoms.get_momenta()

        exact = np.array(list(changes(calculator.get_forces, 12)))
        weights = self.states[0].get_masses()[:, None] ** -0.5
        size, model = np.linalg.norm(exact * weights), self.stepper.model
        ours = errors(self.stepper.step(request(atoms, model)).dp for atoms in self.states)
        curve = [errors(changes(self.forces, count)) for count in counts]
        step, runs = plain.step_of_error([timestep / n for n in counts], curve, ours), []
        atoms = self.states[0].copy()
        atoms.calc = calculator
        while True:
            run = plain.verlet(self.states[0], self.forces, step)
            runs.append({"step": step, **heating(atoms, run, _BASELINE_STEPS, step)[0]})
            if runs[-1]["drift"] - runs[-1]["error"] <= drift_limit(kelvin):
                return {"our error": ours, "errors": curve, "runs": runs, "step": step}
            step *= _SHORTER


def speeds(model: Path, implicit: Path, baseline: Baseline, step: float) -> dict:
    """Time all three in turn, on the hot cell repeated to at least 800 atoms."""
    atoms = baseline.states[0].repeat(2)
    steppers = [Stepper(load_model(path)) for path in (model, implicit)]
    runs, verlet = (
        [[request(atoms, s.model)] for s in steppers],
        plain.verlet(atoms, baseline.forces, step),
    )
    tasks = [
        lambda s=s, run=run: advance(s, run, 10) for s, run in zip(steppers, runs, strict=True)
    ]
    tasks.append(lambda: list(itertools.islice(verlet, 10)))
    for stepper in steppers:
        stepper.model.use_threads(1)
    times = seconds(*tasks, turns=3, clock=time.process_time)
    costs = 1e6 * times / 10 / len(atoms)
    steps = [*(s.model.info.timestep for s in steppers), step]
    ours, *others = costs / np.c_[steps]
    rows = [
        row(name, other / ours)
        for name, other in zip(("implicit", "baseline"), others, strict=True)
    ]
    return {"µs per atom and step": np.median(costs, axis=1).tolist(), "speed over": rows}


def study(folder: Path, material: Material, arguments: argparse.Namespace) -> dict:
    """Return all figures of one material."""
    folder.mkdir(parents=True, exist_ok=True)
    model, implicit = folder / "model.safetensors", folder / "implicit.safetensors"
    words, found = ["--calculator", arguments.calculator], {}
    found["learn"] = kept(folder / "learn.json", lambda: learn(model, material, words))
    forced = [*words, "--kind", "implicit"]
    found["implicit"] = kept(folder / "implicit.json", lambda: learn(implicit, material, forced))
    calculator, kelvin = load_calculator(arguments.calculator), material.temperatures.split(",")[-1]
    found["run"] = kept(folder / "run.json", lambda: long_run(model, material, calculator))
    baseline = Baseline(model, found["learn"]["minutes"])
    found["baseline"] = kept(
        folder / "baseline.json", lambda: baseline.longest_step(calculator, float(kelvin))
    )
    return found | speeds(model, implicit, baseline, found["baseline"]["step"])


if __name__ == "__main__":
    known, parser = materials(), argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calculator", required=True, help="the potential")
    parser.add_argument(
        "--systems", nargs="+", choices=known, default=["Al", "BaTiO3", "water", "Li3PS4"]
    )
    parser.add_argument("--dir", type=Path, default=Path("work/kinds"))
    given = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    keep_freed_memory()
    plain.torch.set_num_threads(1)
    for name in given.systems:
        figures = study(given.dir / name, known[name], given)
        record("kinds", name, figures)
        print(name, json.dumps(figures, ensure_ascii=False, indent=1))
