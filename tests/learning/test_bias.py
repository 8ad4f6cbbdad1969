"""The bias under a thermostat, as ``learn`` finds it from runs at constant energy."""

import numpy as np
import pytest
from ase.build import bulk

from ipi_symplectic import Stepper, load_model
from ipi_symplectic.analysis.rollout import Rollout
from ipi_symplectic.learning.bias import Bias, _pressures, judge_bias, thermostatted_bias
from ipi_symplectic.learning.task import Start
from ipi_symplectic.training.stepping import Score

MODES = 100


def shell(rng, samples):
    """The kinetic and the potential energy of oscillators whose total is ``MODES`` times kT = 1."""
    kinetic = MODES * rng.beta(MODES / 2, MODES / 2, (2, samples))
    return kinetic, MODES - kinetic


@pytest.mark.parametrize("stronger", [0.95, 1.05])
def test_a_wrong_stiffness_gets_its_whole_bias_though_half_is_hidden_at_constant_energy(stronger):
    rng, found = np.random.default_rng(0), []
    for _ in range(100):
        kinetic, learned = shell(rng, 100)
        true = stronger * learned
        found.append(thermostatted_bias(true, kinetic, kinetic + true, MODES))
    values, errors = np.array([(each.value, each.error) for each in found]).T
    exact = MODES / 2 * (stronger - 1)
    assert np.median(values) == pytest.approx(exact, rel=0.12)
    assert np.mean(np.abs(values - exact) < 2 * errors) > 0.88


def test_the_kinetic_energy_has_no_bias():
    kinetic, learned = shell(np.random.default_rng(1), 1000)
    found = thermostatted_bias(kinetic, kinetic, kinetic + 1.1 * learned, MODES, growth=MODES)
    assert abs(found.value) < 0.05


def test_a_models_pressure_follows_its_planted_heat_and_its_own_error():
    """The true energy is the model's and a tenth more of its potential part."""
    stepper, rng = Stepper(load_model("al-emt-30fs-explicit")), np.random.default_rng(0)
    start = Start(bulk("Al", a=4.02, cubic=True).repeat(2), 300.0)
    run = Rollout.thermal(stepper, start.atoms, 300.0, rng)
    list(run.steps(100, rng))
    frames = np.array([[(s.positions, s.momenta) for s, _ in run.steps(1400)][::7]])
    kinetic = 1000 * (frames[:, :, 1] ** 2).sum(axis=(2, 3)) / (2 * 26.9815 * 32)
    scores = [Score(0.0, 0.0, pressure_error=error) for error in (0.19, 0.2, 0.21)]
    found = judge_bias(stepper, start, frames, -0.1 * kinetic, scores)
    assert found.energy.value == pytest.approx(0.1 * kinetic.mean(), abs=3 * found.energy.error)
    # In the stronger potential, the atoms would stay nearer to their sites.
    true = frames[0].copy()
    true[:, 0] = start.atoms.positions + (true[:, 0] - start.atoms.positions) / np.sqrt(1.1)
    excess = np.mean(_pressures(stepper, start, frames[0]) - _pressures(stepper, start, true))
    assert found.pressure.value == pytest.approx(0.2 + excess, abs=3 * found.pressure.error)
    assert found.pressure.error < 0.6 * excess
    failed = np.full_like(kinetic, np.nan)
    assert judge_bias(stepper, start, frames, failed, scores) == Bias()
