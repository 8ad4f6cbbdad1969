"""The thermal states on which the benchmarks are taken."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT

from ipi_symplectic import Stepper, StepRequest
from ipi_symplectic.ase import SymplecticLangevin
from ipi_symplectic.data.dataset import read_dataset
from ipi_symplectic.data.protocol import VERLET_STEPS_PER_PERIOD
from ipi_symplectic.data.reference import fastest_period
from ipi_symplectic.demo.comparison import SYSTEMS
from ipi_symplectic.models.interface import Model
from ipi_symplectic.units import FS, KB

ALUMINIUM, EXPLICIT, WATER = "al-emt-30fs", "al-emt-30fs-explicit", "water-qtip4pf-2fs"
#: Water as the paper has it, with no long-range term.
UNCHARGED = Path(__file__).parents[1] / "examples" / "water-uncharged.safetensors"


def thermalised(atoms: Atoms, model: Model, temperature: float = 300.0, seed: int = 0) -> Atoms:
    """Return a copy after 60 steps of strongly damped Langevin dynamics, with no net momentum."""
    atoms, rng, step = atoms.copy(), np.random.default_rng(seed), model.info.timestep * FS
    masses = atoms.get_masses()[:, None]
    atoms.set_momenta(np.sqrt(KB * temperature * masses) * rng.normal(size=(len(atoms), 3)))
    bath = {"temperature_K": temperature, "friction": 0.2 / step, "rng": rng}
    SymplecticLangevin(atoms, step, model, **bath).run(60)
    atoms.set_momenta(atoms.get_momenta() - masses * atoms.get_momenta().sum(0) / masses.sum())
    return atoms


def crystal(cells: int = 3, lattice: float = 4.02) -> Atoms:
    """Return cubic cells of fcc aluminium; 3 of them each way hold 108 atoms."""
    return bulk("Al", a=lattice, cubic=True).repeat(cells)


def verlet_step() -> float:
    """Return the step in fs that velocity Verlet gets in EMT's aluminium."""
    return fastest_period(crystal(), EMT()) / VERLET_STEPS_PER_PERIOD


def water() -> Atoms:
    """Return 64 molecules of the liquid."""
    return SYSTEMS["water"].atoms()


def shipped_states() -> dict[str, tuple[Atoms, float]]:
    """Return a structure and a temperature in K for each shipped model."""
    data = Path(__file__).parents[1] / "recipes" / "data" / "gete-undercooled-states"
    melt = read_dataset(data).trajectories[0]
    gete = Atoms(melt.numbers, melt.positions[0], cell=melt.cell, pbc=True)
    return {
        EXPLICIT: (crystal(), 300.0),
        ALUMINIUM: (crystal(), 300.0),
        "al-emt-20fs": (crystal(), 300.0),
        "al-sevennet-30fs": (crystal(lattice=4.06), 300.0),
        "argon-lj-16fs": (SYSTEMS["argon"].atoms(), 94.0),
        WATER: (water(), 300.0),
        "gete-sevennet-30fs": (gete, 400.0),
    }


def request(atoms: Atoms, model: Model) -> StepRequest:
    """Return the request for a step of these atoms, with default settings."""
    state = (atoms.cell.array, atoms.positions, atoms.get_momenta())
    return StepRequest(atoms.numbers, atoms.get_masses(), *state, model.info.timestep)


def advance(stepper: Stepper, states: list[StepRequest], steps: int) -> float:
    """Move a batch on in place; return the mean number of S³ evaluations a step."""
    evaluations = 0
    for _ in range(steps):
        for k, result in enumerate(stepper.step_batch(states)):
            if result.failure:
                raise RuntimeError(result.failure)
            q, p = states[k].positions + result.dq, states[k].momenta + result.dp
            states[k] = replace(states[k], positions=q, momenta=p)
            evaluations += result.evaluations
    return evaluations / (steps * len(states))
