"""The mechanics of ring polymers, against the closed forms of harmonic oscillators."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov

from ipi_symplectic import InputError, Ring, StepRequest
from ipi_symplectic.mechanics import ring
from ipi_symplectic.mechanics.thermal import kinetic_energy
from ipi_symplectic.models.splitting import ALL_DRIFTS, KICK
from ipi_symplectic.step import next_step
from ipi_symplectic.units import FS, HBAR, KB

#: That of water's stretch, in 1/fs.
STRETCH = 0.68


def hydrogen(beads=32, kelvin=300.0, timestep=1.5):
    atom = StepRequest(
        np.ones(1, int), np.ones(1), np.zeros((3, 3)), *np.zeros((2, 1, 3)), timestep
    )
    return ring.as_ring(atom, Ring(beads, kelvin), np.random.default_rng(0))


def tether(frequency):
    return lambda positions: (-((frequency / FS) ** 2) * positions, np.zeros((3, 3)))


def as_matrix(function, state):
    """Return what a linear function of a state makes of the beads' x and pₓ."""
    columns = []
    for unit in np.eye(2 * state.beads):
        positions, momenta = np.pad(unit.reshape(2, -1, 1), ((0, 0), (0, 0), (0, 2)))
        columns.append(np.ravel(function(replace(state, positions=positions, momenta=momenta))))
    return np.transpose(columns)[::3]


def step_matrix(state, step):
    return np.eye(2 * state.beads) + as_matrix(lambda each: step(each).change, state)


def kinetic_energy_of(state, step):
    """Return the mean of the estimator along x in eV, with PILE after each step."""
    zeros, beads = np.zeros_like(state.momenta), state.beads
    kept = as_matrix(lambda s: [s.positions, ring.pile_step(s, zeros, 0.1)], state)
    noise = as_matrix(
        lambda s: [zeros, ring.pile_step(replace(s, momenta=zeros), s.momenta, 0.1)], state
    )
    heat = KB * state.ring.bead_temperature * noise @ noise.T
    covariance = solve_discrete_lyapunov(kept @ step_matrix(state, step), heat)[:beads, :beads]
    spread = np.trace(covariance) / beads - covariance.mean()
    return KB * state.ring.temperature / 2 + (STRETCH / FS) ** 2 * spread / 2


def exact_kinetic_energy(beads, kelvin):
    modes = 2 * beads * KB * kelvin / HBAR * np.sin(np.pi * np.arange(beads) / beads)
    return KB * kelvin / 2 * np.sum(STRETCH**2 / (STRETCH**2 + modes**2))


def test_many_beads_give_the_zero_point_energy():
    assert exact_kinetic_energy(512, 300.0) == pytest.approx(HBAR * STRETCH / 4, rel=1e-3)


@pytest.mark.parametrize(("beads", "kelvin"), [(32, 300.0), (5, 600.0), (64, 300.0)])
def test_short_steps_have_the_kinetic_energy_of_their_beads(beads, kelvin):
    found = kinetic_energy_of(
        hydrogen(beads, kelvin), lambda s: ring.short_steps(s, 3, tether(STRETCH))
    )
    assert found == pytest.approx(exact_kinetic_energy(beads, kelvin), rel=2e-3)


@pytest.mark.parametrize("beads", [2, 7, 32, 128])
def test_no_mode_resonates_with_one_kick_in_a_step(beads):
    for timestep in np.linspace(0.5, 2.5, 5):
        state = hydrogen(beads, timestep=timestep)
        matrix = step_matrix(
            state, lambda s: ring.composed(s, (0.5, 0.5), [1], tether(STRETCH / 2))
        )
        assert np.abs(np.linalg.eigvals(matrix)).max() < 1 + 1e-7


def test_a_step_keeps_volume_and_is_reversible():
    def step(state):
        return ring.composed(state, ALL_DRIFTS, 5 * [KICK], tether(STRETCH))

    matrix, flip = step_matrix(hydrogen(8), step), np.diag(np.repeat([1, -1], 8))
    assert np.linalg.det(matrix) == pytest.approx(1, abs=1e-10)
    np.testing.assert_allclose(flip @ matrix @ flip @ matrix, np.eye(16), atol=1e-10)


def test_a_free_ring_polymer_keeps_its_energy_and_its_centroid_flies_straight():
    first = state = replace(hydrogen(), momenta=hydrogen().momenta + 0.3)
    for _ in range(20):
        state = next_step(state, *ring.composed(state, ALL_DRIFTS, 5 * [KICK], tether(0)).change)
    assert ring.spring_energy(state) > 0.1 * (energy := kinetic_energy(first.momenta, first.masses))
    assert kinetic_energy(state.momenta, state.masses) + ring.spring_energy(state) == pytest.approx(
        energy, 1e-10
    )
    np.testing.assert_allclose(state.positions.mean(axis=0), 20 * 1.5 * FS * 0.3)


@pytest.mark.parametrize(
    ("beads", "kelvin"), [(1, 300), (2.0, 300), (513, 300), (4, 0), (4, np.nan)]
)
def test_what_is_no_ring_is_refused(beads, kelvin):
    with pytest.raises(InputError, match="beads"):
        Ring(beads, kelvin)
