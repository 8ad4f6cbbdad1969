"""The value of S³, and the change of a fitted network that sets the energies of its basins."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from support.two_basins import BOND, FAR, NEAR, TwoBasins, molecule

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.data.reference import Schedule, run_reference
from ipi_symplectic.learning.kinds import KINDS, Purpose
from ipi_symplectic.learning.state import Plan
from ipi_symplectic.mechanics.thermal import thermal_momenta
from ipi_symplectic.training.calibration import default_cutoff
from ipi_symplectic.training.hardware import ProcessGroup
from ipi_symplectic.training.levels import action_value, evaluate, level_basins
from ipi_symplectic.training.options import TrainingOptions
from ipi_symplectic.training.pairs import Pairs
from ipi_symplectic.training.stages import Fit
from ipi_symplectic.units import FS, KB

CPU, KT, STEP, SUBSTEPS = torch.device("cpu"), 300 * KB, 4.0, 5


def test_the_value_of_an_oscillator_is_that_of_its_closed_form():
    mass, omega, step = 3.0, 0.9 / FS, 2.0
    phases = 0.4 + omega * FS * np.linspace(0, step, 401)[:, None, None] * np.ones((1, 3))
    q, p, energy = np.cos(phases), -mass * omega * np.sin(phases), 1.5 * mass * omega**2
    path = Trajectory(np.ones(1), np.full(1, mass), np.eye(3), step / 400, q, p, energy=energy)
    kinetic = np.sum((p[0] + p[-1]) ** 2) / (8 * mass)
    potential = mass * omega**2 * np.sum((q[0] + q[-1]) ** 2) / 8
    exact = np.tan(0.9) / 0.9 * (kinetic + potential) - kinetic
    assert action_value(path, 0, 400) == pytest.approx(exact, rel=1e-4)


@pytest.fixture(scope="module")
def labels(tmp_path_factory):
    """They lie in the two basins in turn, and none on the barrier, which is too high to cross."""
    rng, found, unused = np.random.default_rng(0), [], tmp_path_factory.mktemp("labels") / "none"
    schedule = Schedule(STEP, 0, 2 * SUBSTEPS, 1)
    for k in range(80):
        atoms, span = molecule(), (NEAR, FAR)[k % 2]
        atoms.positions[:, 0] = -span / 2, 0, span / 2
        atoms.positions[1, 1] = np.sqrt(BOND**2 - span**2 / 4)
        atoms.positions += 0.04 * rng.normal(size=(3, 3))
        momenta = thermal_momenta(atoms.get_masses(), 300.0, rng)
        run = (atoms, TwoBasins(barrier=10.0), 300.0, schedule, (k,), unused, int, momenta)
        found.append(run_reference(*run))
    return found


@pytest.fixture(scope="module", params=KINDS)
def model(request, labels, tmp_path_factory):
    """A quick fit to the steps alone."""
    masses = {14: labels[0].masses[0], 16: labels[0].masses[1]}
    kind, cutoff = request.param, round(default_cutoff(labels[:60]), 1)
    corrector = "gradient" if kind == "implicit" else None
    shape = TrainingOptions(kind=kind, cutoff=cutoff, spacing=0.11, corrector=corrector)
    torch.manual_seed(0)
    fit = Fit(Pairs(labels[:60], SUBSTEPS * STEP, (14, 16), cutoff), masses, shape, earlier=None)
    group = ProcessGroup(0, 1, CPU, quiet=True)
    checkpoint = fit.checkpoint(tmp_path_factory.mktemp("fit") / "checkpoint", {}, group)
    fit.run(KINDS[kind].settings(Purpose.ROUGH, Plan(SUBSTEPS), new=True), group, checkpoint)
    return fit.model


def pairs_of(model, labels):
    return Pairs(labels, SUBSTEPS * STEP, (14, 16), model.networks.architecture.cutoff)


def levelled(model, labels):
    model = copy.deepcopy(model)
    level_basins(model.networks, pairs_of(model, labels))
    return model


@torch.no_grad()
def measured(model, labels):
    """Return how much too high in kT the model has each label, and its error of Δu in Å."""
    pairs = pairs_of(model, labels)
    batch = pairs.batch([pairs.spread_over(k, 1) for k in range(len(labels))], CPU)
    found = evaluate(model.networks, batch)
    misses = found.values.numpy() - [action_value(label, 0, SUBSTEPS) for label in labels]
    return misses / KT, float(found.difference[1].square().mean().sqrt())


def gap(misses):
    return misses[1::2].mean() - misses[::2].mean()


def raised(labels, by):
    """Return them with the second basin this many kT higher."""
    return [replace(t, energy=t.energy + k % 2 * by * KT) for k, t in enumerate(labels)]


def test_within_a_basin_a_fit_to_the_steps_has_the_values_right(model, labels):
    misses, _ = measured(model, labels[60::2])
    values = [action_value(label, 0, SUBSTEPS) / KT for label in labels[60::2]]
    assert misses.std() < 0.1 * np.std(values)


@pytest.mark.parametrize("planted", [-0.5, 0.5])
def test_a_basin_is_brought_to_its_energy_and_the_steps_stay_as_good(model, labels, planted):
    labels = raised(labels, gap(measured(model, labels)[0]) - planted)
    before, error = measured(model, labels[60:])
    after, new_error = measured(levelled(model, labels[:60]), labels[60:])
    assert gap(before) == pytest.approx(planted, abs=0.1)
    assert abs(gap(after)) < 0.1
    assert new_error < 1.1 * error


def test_absurd_energies_cannot_spoil_the_steps(model, labels):
    noise = np.random.default_rng(0).normal(0, 100, 60)
    absurd = [replace(t, energy=t.energy + noise[k]) for k, t in enumerate(labels[:60])]
    assert measured(levelled(model, absurd), labels)[1] < 1.3 * measured(model, labels)[1]


def test_the_energies_of_different_systems_are_not_compared(model, labels):
    apart = [replace(t, attributes=str(k % 2)) for k, t in enumerate(labels[:60])]
    first, second = (measured(levelled(model, raised(apart, by)), labels)[0] for by in (0, 1000))
    np.testing.assert_allclose(first, second, atol=1e-3)
