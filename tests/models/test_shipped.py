"""The shipped models, each against its potential on states that it was not trained on."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk, fcc110
from ase.md.verlet import VelocityVerlet
from support.networks import advanced

from ipi_symplectic import Stepper, load_model
from ipi_symplectic.analysis.rollout import Rollout
from ipi_symplectic.data import selection
from ipi_symplectic.data.dataset import read_dataset
from ipi_symplectic.demo.comparison import SYSTEMS
from ipi_symplectic.models.builtin.graph import build_graph
from ipi_symplectic.models.builtin.storage import read_model
from ipi_symplectic.models.catalogue import shipped_models
from ipi_symplectic.monitor.novelty import relative_error
from ipi_symplectic.potentials import load_calculator
from ipi_symplectic.training.stepping import score
from ipi_symplectic.units import FS

DATA = Path(__file__).parents[2] / "recipes" / "data"


@pytest.mark.parametrize("name", shipped_models())
def test_they_are_small_and_know_their_states_and_their_faults(name):
    assert shipped_models()[name].stat().st_size < 1e6
    info = load_model(name, allow_unfit=True).info
    assert bool(info.objections) == ("sevennet" in name)
    ending = f"-{info.timestep:g}fs" + ("-explicit" if info.explicit else "")
    assert name.endswith(ending) and info.has_impulse and info.states


def melt():
    atoms = bulk("Al", "sc", a=2.62).repeat(4)
    atoms.rattle(0.2, seed=7)
    return atoms


CRYSTAL = bulk("Al", a=4.02, cubic=True).repeat(2)
#: A structure of no model's data, its potential, a temperature, and the largest error.
FRESH = [
    ("al-emt-30fs", CRYSTAL, "emt", 500, 0.04),
    ("al-emt-30fs-explicit", CRYSTAL, "emt", 500, 0.03),
    ("al-emt-20fs", CRYSTAL, "emt", 700, 0.03),
    ("al-emt-20fs", melt(), "emt", 1000, 0.03),
    ("al-emt-20fs", fcc110("Al", (3, 4, 6), vacuum=6.0, periodic=True), "emt", 500, 0.04),
    ("argon-lj-16fs", SYSTEMS["argon"].atoms(), "lj", 95, 0.02),
    ("water-qtip4pf-2fs", SYSTEMS["water"].atoms(), "qtip4pf", 300, 0.03),
]
SEVENNET = [("al-sevennet-30fs", "al-sevennet", 0.04), ("gete-sevennet-30fs", "gete-*", 0.16)]


def test_every_model_is_stepped_here():
    assert {case[0] for case in FRESH + SEVENNET} == set(shipped_models())


def test_the_charges_of_water_give_the_dipole_of_its_potential():
    hydrogen = 0.5564 * 0.73612  # Its charge, less what the site on the bisector takes back.
    charges = load_model("water-qtip4pf-2fs").info.charges
    assert charges.values == pytest.approx({1: hydrogen, 8: -2 * hydrogen}, rel=0.005)


@pytest.mark.parametrize(("name", "atoms", "calculator", "kelvin", "limit"), FRESH)
def test_a_step_from_a_fresh_state_follows_the_potential(name, atoms, calculator, kelvin, limit):
    stepper, atoms, rng = Stepper(load_model(name)), atoms.copy(), np.random.default_rng(3)
    timestep = stepper.model.info.timestep
    state, result = list(Rollout.thermal(stepper, atoms, kelvin, rng).steps(61, rng))[60]
    atoms.set_positions(state.positions)
    atoms.set_momenta(state.momenta)
    atoms.calc = load_calculator(calculator)
    VelocityVerlet(atoms, timestep / 8 * FS).run(8)
    assert relative_error(result.dp, atoms.get_momenta() - state.momenta, state.masses) < limit


def hot_crystal(cells):
    stepper, rng = Stepper(load_model("al-emt-30fs-explicit")), np.random.default_rng(0)
    run = Rollout.thermal(stepper, bulk("Al", a=4.05, cubic=True).repeat(cells), 700, rng)
    assert len(list(run.steps(40, rng))) == 40
    return stepper, run.state


def test_the_explicit_model_names_one_misplaced_atom_among_thousands():
    stepper, state = hot_crystal(10)
    sound, positions = stepper.step(state), state.positions.copy()
    positions[1234] += [1.0, 1.0, 0.0]
    (result,) = stepper.step_batch([replace(state, positions=positions)])
    assert result.failure and np.linalg.norm(positions[result.atom] - positions[1234]) < 2.1
    assert sound.strangeness < 0.6 and result.gap < 1.1 * sound.gap


@pytest.mark.parametrize("electronvolts", [0.5, 1.0, 2.0, 4.0, 8.0, 30.0])
def test_atoms_that_are_shot_at_each_other_bounce_or_fail_the_step(electronvolts):
    stepper, state = hot_crystal(2)
    atoms = Atoms(state.numbers, state.positions, cell=state.cell, pbc=True)
    atoms.calc, along = load_calculator("emt"), atoms.get_distance(0, 1, mic=True, vector=True)
    along *= np.sqrt(state.masses[0] * electronvolts) / np.linalg.norm(along)
    state.momenta[:2], energies = [along, -along], []
    for _ in range(4):
        atoms.set_positions(state.positions)
        atoms.set_momenta(state.momenta)
        energies.append(atoms.get_total_energy())
        (result,) = stepper.step_batch([state])
        if result.failure:
            break
        state = advanced(state, result)
    assert np.ptp(energies) < 0.15
    assert (result.failure is None) == (electronvolts < 3)


@pytest.mark.parametrize(("name", "folders", "limit"), SEVENNET)
def test_steps_follow_the_sevennet_trajectories_that_training_held_out(name, folders, limit):
    data = [t for folder in sorted(DATA.glob(folders)) for t in read_dataset(folder).trajectories]
    kept, held = selection.split(data, 0.1, 30.0, seed=0)
    pairs = sum(len(trajectory.positions) - trajectory.substeps(30.0) for trajectory in kept)
    assert pairs == read_model(shipped_models()[name]).training["pairs"]
    stepper = Stepper(load_model(name, allow_unfit=True))
    assert np.mean([score(stepper, trajectory).error for trajectory in held[:8]]) < limit


@pytest.mark.parametrize("pair", [(32, 32), (32, 52), (52, 52)])
def test_the_repulsion_in_gete_goes_on_rising_inside_the_closest_approach(pair):
    trajectory = read_dataset(DATA / "gete-quenched").trajectories[0]
    atoms = Atoms(trajectory.numbers, trajectory.positions[0], cell=trajectory.cell, pbc=True)
    wanted = np.outer(atoms.numbers == pair[0], atoms.numbers == pair[1]) & ~np.eye(64, dtype=bool)
    distances = np.where(wanted, atoms.get_all_distances(mic=True), np.inf)
    first, second = np.unravel_index(distances.argmin(), distances.shape)
    action, energies = read_model(shipped_models()["gete-sevennet-30fs"]).networks.action, []
    for distance in (2.4, 2.3, 2.2, 2.1, 2.0):
        atoms.set_distance(first, second, distance, mic=True)
        kinds = (atoms.numbers == 52).astype(int)
        graph = build_graph(kinds, 2, atoms.cell.array, atoms.positions, 6.4, torch.float32)
        energies.append(float(action.energies(graph, torch.zeros(3, 64)).sum()))
    assert (np.diff(energies) > 0).all() and energies[-1] - energies[0] > 2
