"""The true step against a closed form, and what the audit reads from it."""

import numpy as np
import pytest

from ipi_symplectic import InputError, StepRequest
from ipi_symplectic.monitor import audit
from ipi_symplectic.monitor.audit import Potential, Term, true_step
from ipi_symplectic.units import FS, KB


class Tethers(Potential):
    """Each term pulls each atom to the origin, with a stiffness for all or one for each, (n, 1)."""

    name, advice = "the tethers", "is wrong"

    def __init__(self, *stiffnesses, weight=1.0):
        self.stiffnesses, self.weight = stiffnesses, weight

    @property
    def terms(self):
        return [Term(f"k{k}", self.weight) for k in range(len(self.stiffnesses))]

    def is_present(self):
        return True

    def evaluate(self, request, positions):
        forces = np.array([-self.weight * k * positions for k in self.stiffnesses])
        return forces, forces.sum(axis=0).T @ positions


def thermal(atoms=5, temperature=300, stiffness=3.0, **options):
    masses = np.linspace(20, 30, atoms)
    q, p = np.random.default_rng(0).normal(size=(2, atoms, 3)) * np.sqrt(KB * temperature)
    state = (q / stiffness**0.5, p * masses[:, None] ** 0.5)
    return StepRequest(np.full(atoms, 13), masses, np.zeros((3, 3)), *state, 30.0, **options)


def exact(request, stiffness):
    """Return Δq and Δp of oscillators."""
    q, p, m = request.positions, request.momenta, request.masses[:, None]
    omega = np.sqrt(stiffness / m)
    cos, sin = np.cos(omega * 30 * FS), np.sin(omega * 30 * FS)
    return q * (cos - 1) + p / (m * omega) * sin, p * (cos - 1) - q * m * omega * sin


@pytest.mark.parametrize(("stiffness", "substeps"), [(0.1, 4), (3.0, 6), (30.0, 16)])
def test_the_short_steps_suit_the_forces_and_match_a_closed_form(stiffness, substeps):
    request = thermal(stiffness=stiffness)
    steps = true_step(Tethers(stiffness), request, 0, fixcom=False)
    assert steps.fitting_substeps == pytest.approx(substeps, abs=1)
    for ours, theirs in zip((steps.dq, steps.dp), exact(request, stiffness), strict=True):
        assert np.linalg.norm(ours - theirs) < 0.008 * np.linalg.norm(theirs)
    # The virial theorem: Σ p⊗p/m + W is the rate of change of Σ p⊗q.
    end = steps.frames[-1]
    change = end.momenta.T @ end.positions - request.momenta.T @ request.positions
    np.testing.assert_allclose(end.impulse * FS, change, atol=0.02 * np.abs(change).max())


def test_fixed_coordinates_and_a_held_centre_of_mass():
    free = np.arange(15).reshape(5, 3) % 4 > 0
    steps = true_step(Tethers(3.0), thermal(free=free), 0, fixcom=False)
    assert not steps.dq[~free].any() and steps.dq[free].all()
    held = true_step(Tethers(3.0), thermal(), 0, fixcom=True)
    np.testing.assert_allclose(held.dp.sum(axis=0), 0, atol=1e-12)


def test_nan_is_refused():
    with pytest.raises(InputError, match="the tethers returned NaN"):
        true_step(Tethers(np.nan), thermal(), 0, fixcom=False)


@pytest.mark.parametrize(
    ("potential", "learned", "named"),
    [
        (Tethers(3.0, 3.0 * (np.arange(1000) == 7)[:, None]), 3.0, "the force 'k1'"),
        (Tethers(3.0, weight=0.85), 3.0, "the weight of 0.85 on the force 'k0'"),
        (Tethers(2.0, 1.0), 3.0, None),
        (Tethers(2.97, 0.03), 3.0, None),
        (Tethers(6.0, weight=0.5), 3.0, None),
    ],
    ids=["wall on one atom", "weight", "learned sum", "learned weak term", "learned weight"],
)
def test_an_ignored_part_is_named_and_a_learned_one_is_not(potential, learned, named):
    request = thermal(1000)
    dp = exact(request, learned)[1]
    dp += 0.03 * dp.std() * np.random.default_rng(1).normal(size=dp.shape)
    truth = true_step(potential, request, 0, False)
    limit = audit.error_limits(0.03)[0] * audit.scatter(dp.size)
    assert audit.ignored_part(potential, dp, limit, truth) == named


@pytest.mark.parametrize(("kelvin", "target", "share"), [(300, 0, 1), (1, 0, 0), (30, 3000, 0.1)])
def test_the_error_of_atoms_that_have_hardly_begun_to_move_counts_less(kelvin, target, share):
    truth = true_step(Tethers(3.0), thermal(1000, temperature=kelvin), 0, False)
    assert audit.warmth(truth, target) == pytest.approx(share, rel=0.03)
