"""Whether the novelty warning fires in states that a model has not seen, and only there.

python benchmarks/novelty.py [--only NAME ...]

It takes about four minutes on one core, and fails if a case gives the wrong answer.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms, units
from ase.build import fcc100, fcc111
from ase.md.langevin import Langevin
from record import record
from systems import ALUMINIUM, EXPLICIT, WATER, crystal, request, thermalised, water
from timing import row

from ipi_symplectic import load_model
from ipi_symplectic.ase import SymplecticLangevin, SymplecticNVE
from ipi_symplectic.data.dataset import read_dataset
from ipi_symplectic.demo.comparison import SYSTEMS
from ipi_symplectic.monitor.novelty import relative_error
from ipi_symplectic.monitor.runaway import Runaway
from ipi_symplectic.monitor.supervisor import Checks, Supervisor
from ipi_symplectic.monitor.tally import Tally
from ipi_symplectic.potentials import load_calculator
from ipi_symplectic.potentials.audited import CalculatorPotential

AUDITS = 10


class Case(NamedTuple):
    """A run under a Langevin thermostat; ``calculator`` is ``None`` where it is too dear."""

    new: bool
    model: str
    calculator: str | None
    atoms: Callable[[], Atoms]
    temperature: float
    ps: float


def melt() -> Atoms:
    """Return aluminium that the true potential has melted and then cooled to 950 K."""
    atoms, rng = crystal(lattice=4.09), np.random.default_rng(0)
    atoms.calc = load_calculator("emt", "cpu")
    for temperature, steps in ((2500, 200), (950, 40)):
        bath = {"temperature_K": temperature, "friction": 0.02 / units.fs, "rng": rng}
        Langevin(atoms, 8 * units.fs, fixcm=False, **bath).run(steps)
    return atoms


def slab(face: Callable[..., Atoms], layers: int) -> Callable[[], Atoms]:
    return lambda: face("Al", (4, 4, layers), a=4.02, vacuum=8, periodic=True)


def liquid_gete() -> Atoms:
    first = read_dataset(Path(__file__).parents[1] / "recipes/data/gete-liquid").trajectories[0]
    return Atoms(first.numbers, first.positions[0], cell=first.cell, pbc=True)


CASES = {
    "Al, 300 K": Case(False, ALUMINIUM, "emt", crystal, 300, 100),
    "Al, 800 K": Case(False, ALUMINIUM, "emt", crystal, 800, 100),
    "Al (SevenNet), 500 K": Case(
        False, "al-sevennet-30fs", None, lambda: crystal(lattice=4.06), 500, 100
    ),
    "liquid GeTe, 1000 K": Case(False, "gete-sevennet-30fs", None, liquid_gete, 1000, 100),
    "argon, 100 K": Case(False, "argon-lj-16fs", "lj", SYSTEMS["argon"].atoms, 100, 100),
    "water, 300 K": Case(False, WATER, "qtip4pf", water, 300, 5),
    "molten Al, 950 K": Case(True, ALUMINIUM, "emt", melt, 950, 6),
    "Al(111), 6 layers, 600 K": Case(True, ALUMINIUM, "emt", slab(fcc111, 6), 600, 6),
    "Al(100), 14 layers, 300 K": Case(True, ALUMINIUM, "emt", slab(fcc100, 14), 300, 6),
    "Al, 25 % less volume": Case(True, ALUMINIUM, "emt", lambda: crystal(lattice=3.65), 300, 6),
}
CASES |= {
    f"explicit: {name}": case._replace(model=EXPLICIT)
    for name, case in CASES.items()
    if case.model == ALUMINIUM
}


def run(name: str, case: Case) -> bool:
    """Print and record a case's row, and say whether the warning was right."""
    model, atoms, rng = (
        load_model(case.model, allow_unfit=True),
        case.atoms(),
        np.random.default_rng(0),
    )
    spread = np.sqrt(units.kB * case.temperature * atoms.get_masses()[:, None])
    atoms.set_momenta(spread * rng.normal(size=(len(atoms), 3)))
    atoms.calc = case.calculator and load_calculator(case.calculator, "cpu")
    steps, step = round(1000 * case.ps / model.info.timestep), model.info.timestep * units.fs
    bath = {"temperature_K": case.temperature, "friction": 0.05 / step, "rng": rng}
    stride = steps // AUDITS
    checks = {"audit": stride * bool(case.calculator), "on_failure": "warn"}
    dynamics = SymplecticLangevin(atoms, step, model, **checks, **bath)
    seen = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in dynamics.irun(steps):
            seen.append((dynamics.tally.novelty, dynamics.tally.error))
    said = [str(warning.message) for warning in caught]
    novelty, error = np.array(seen).T
    errors = "{:.1%} ({:.1%} to {:.1%})".format(*np.percentile(error[stride::stride], [50, 0, 100]))
    print(
        f"{name:<27} {dynamics.nsteps * model.info.timestep / 1000:4.3g} ps  "
        f"novelty {np.median(novelty[10:]):5.2f} "
        f"({novelty[10:].min():.2f} to {novelty[10:].max():.2f})  Δp error "
        f"{errors if case.calculator else 'not audited'}\n    {dynamics.summary()}",
        flush=True,
    )
    figures = {"ps": dynamics.nsteps * model.info.timestep / 1000, "summary": dynamics.summary()}
    for label, values in {"novelty": novelty[10:], "error": error[stride::stride]}.items():
        figures[label] = row(label, values)
    record("novelty", name, figures)
    fired = any(text.startswith("the novelty") for text in said)
    blames_vacuum = "layers" in name and any(text.startswith("the volume") for text in said)
    return fired == case.new and not blames_vacuum


def cost(steps: int = 500) -> float:
    """Return the time of the checks that are always on, over that of a step of 108 atoms."""
    model = load_model(ALUMINIUM)
    atoms, tally = thermalised(crystal(), model), Tally()
    dynamics = SymplecticNVE(atoms, model.info.timestep * units.fs, model)
    supervisor = Supervisor(
        Checks(), tally, CalculatorPotential(atoms, False), dynamics.stepper.step, None
    )
    runaway, times = Runaway(tally, 3 * len(atoms)), []
    for step in range(1, steps + 1):
        state, start = request(atoms, model), time.perf_counter()
        result = dynamics.stepper.step(state)
        middle = time.perf_counter()
        relative_error(result.dp, result.dp, state.masses)
        supervisor.review(step, state, result)
        runaway.begin(300.0, 0.0)
        runaway.end(result.baseline, 300.0)
        times.append((middle - start, time.perf_counter() - middle))
        dynamics.step()
    whole, checks = np.median(times, axis=0)
    return checks / whole


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=CASES, default=CASES, metavar="NAME")
    wrong = [name for name in parser.parse_args().only if not run(name, CASES[name])]
    record("novelty", "cost", share := cost())
    print(f"The checks take {share:.1%} of the time of a step of 108 atoms.")
    sys.exit(f"the warning was wrong for: {'; '.join(wrong)}" if wrong else 0)
