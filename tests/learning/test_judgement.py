"""The decisions of ``learn``: its plans, its test for alloys, and its comparisons."""

import dataclasses
import math
from types import SimpleNamespace

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT

from ipi_symplectic.analysis.statistics import Estimate
from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.learning import exploring, planning, survey
from ipi_symplectic.learning.bias import Bias
from ipi_symplectic.learning.collisions import with_close_pairs, with_collisions
from ipi_symplectic.learning.comparison import compare
from ipi_symplectic.learning.flaws import flaws, unmeasured
from ipi_symplectic.learning.novelty import Novelty
from ipi_symplectic.learning.options import LearnOptions
from ipi_symplectic.learning.state import Barriers, Phase, Proof, RingTrial, Trial
from ipi_symplectic.learning.task import Start
from ipi_symplectic.units import KB


@pytest.mark.parametrize("power", [5, 7, 10])
@pytest.mark.parametrize("limit_at", [2.6, 3.7, 5.3, 6.8, 8.5, 14])
def test_the_plans_end_near_the_longest_step_within_the_limit(limit_at, power):
    rounds, plan = [], planning.Plan(planning.FIRST_SUBSTEPS, planning.FIRST_DRIFT_WEIGHT)
    while plan is not None:
        rounds.append(
            planning.Candidate(len(rounds), plan, 0.3, (plan.substeps / limit_at) ** power, 3)
        )
        plan = planning.next_plan(rounds, fixed_step=False)
        assert len(rounds) <= 5
    best = planning.best(rounds)
    assert (
        best.drift < 1 and best.plan.substeps >= min(0.7 * limit_at, planning.MOST_SUBSTEPS) - 0.5
    )


def test_a_given_step_is_kept_and_its_drift_is_fought_with_the_loss():
    rounds = [planning.Candidate(1, planning.Plan(7, 2.0), 0.3, 5.0, 3)]
    assert planning.next_plan(rounds, fixed_step=True) == planning.Plan(7, 6.0, smooth=True)


def test_room_in_the_drift_goes_to_accuracy_and_a_fit_that_stalls_ends():
    inaccurate = planning.Candidate(1, planning.Plan(5, 3.0), 0.9, 0.01, 3)
    assert planning.next_plan([inaccurate], fixed_step=True) == planning.Plan(5, 0.0, thorough=True)
    stalled = [
        planning.Candidate(k, planning.Plan(5, 9.0), 0.3, d, 3) for k, d in enumerate([5, 2.5, 2.4])
    ]
    assert planning.next_plan(stalled[:2], True) and planning.next_plan(stalled, True) is None


def test_only_an_easy_material_gets_a_smooth_fit():
    plans = [planning.after_rough_fit(planning.Plan(5), error) for error in (0.6, 1.6)]
    assert [plan.smooth for plan in plans] == [True, False]


def test_a_smooth_fit_is_given_up_if_its_error_is_too_large():
    def plan(error):
        last = planning.Candidate(1, planning.Plan(5, 2.0, smooth=True), error, 0.05, 3)
        return planning.next_plan([last], fixed_step=False)

    assert plan(0.2).smooth and plan(0.2).substeps > 5 and not plan(0.9).smooth


def test_the_most_novel_states_and_the_failures_are_labelled():
    novelties = np.concatenate([np.ones(97), [math.inf, 5.0, 3.0]])
    chosen = exploring.choose(novelties, 10, np.random.default_rng(0))
    assert chosen[:3].tolist() == [97, 98, 99] and len(set(chosen)) == 10


@pytest.mark.parametrize(("other", "kelvin", "groups"), [("Ni", 300, [[28, 29]]), ("Au", 50, [])])
def test_a_random_alloy_is_told_from_an_ordered_one(other, kelvin, groups):
    atoms = bulk("Cu", a=3.55 if groups else 3.72, cubic=True).repeat(2)
    atoms.symbols[np.random.default_rng(0).permutation(32)[:16] if groups else slice(0, 32, 4)] = (
        other
    )
    labeller = SimpleNamespace(energies=lambda each: [EMT().get_potential_energy(a) for a in each])
    assert survey._alloyed([Start(atoms, kelvin)], labeller) == groups


def test_a_collision_has_its_energy_along_a_bond_and_keeps_the_total_momentum():
    atoms = bulk("NaCl", "rocksalt", a=5.6, cubic=True).repeat(2)
    momenta = with_collisions(atoms, np.zeros((64, 3)), 500.0, 0.01, np.random.default_rng(0))
    first, second = np.flatnonzero(momenta.any(axis=1))
    bond = atoms.get_distance(first, second, mic=True, vector=True)
    assert momenta[first] @ bond == pytest.approx(2.8 * np.linalg.norm(momenta[first]))
    assert 4 < (momenta**2 / atoms.get_masses()[:, None]).sum() / (2 * KB * 500) < 14
    np.testing.assert_allclose(momenta.sum(axis=0), 0, atol=1e-12)


def test_pairs_that_are_not_bonded_are_moved_closer_than_short_runs_bring_them():
    def closest(states):
        sodium = np.flatnonzero(states[0].numbers == 11)
        apart = [atoms[sodium].get_all_distances(mic=True) + 9 * np.eye(32) for atoms in states]
        return np.min(apart, axis=(1, 2))

    states = [bulk("NaCl", "rocksalt", a=5.6, cubic=True).repeat(2) for _ in range(40)]
    for seed, atoms in enumerate(states):
        atoms.rattle(0.15, seed)
    moved = with_close_pairs(states, 0.1, np.random.default_rng(0))
    before, after = closest(states), closest(moved)
    assert 0.2 < np.mean(after < before.min()) < 0.8 and after.min() > 0.7 * before.min()
    for old, new in zip(states, moved, strict=True):
        assert np.any(old.positions != new.positions, axis=1).sum() <= 6
        np.testing.assert_allclose(new.get_center_of_mass(), old.get_center_of_mass())


def vibrating(seed, frequency=1.0, amplitude=1.0, heat=1.0):
    """Rock salt's atoms as independent oscillators; ``heat`` acts on one species."""
    atoms, rng = bulk("NaCl", "rocksalt", a=5.6, cubic=True).repeat(2), np.random.default_rng(seed)
    phases = frequency * rng.uniform(0.6, 1, (64, 3)) * np.arange(25)[:, None, None]
    waves = (rng.normal(size=(64, 3)) + 1j * rng.normal(size=(64, 3))) * np.exp(1j * phases)
    scales = np.sqrt(atoms.get_masses() * np.where(atoms.numbers == 11, heat, 1))[:, None]
    frames = (atoms.positions + 0.1 * amplitude * waves.real, scales * waves.imag)
    return Trajectory(atoms.numbers, atoms.get_masses(), atoms.cell.array, 10.0, *frames)


@pytest.mark.parametrize(
    ("change", "fails"),
    [
        ({}, []),
        ({"frequency": 1.4}, ["spectrum"]),
        ({"amplitude": 1.5}, ["g(r)"]),
        ({"heat": 2.0}, ["species temperatures"]),
    ],
)
def test_a_smooth_but_wrong_run_is_told_from_chance(change, fails):
    found = compare([vibrating(k, **change) for k in range(8)], [vibrating(k) for k in (8, 9)])
    assert [each.name for each in found if each.difference > each.limit] == fails


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, None),
        ({"drift": Estimate(-0.05, 0.001)}, "above 0.04"),
        ({"drift": Estimate(0.03, 0.02)}, "may be above 0.04"),
        ({"drift": Estimate(math.nan, math.nan)}, "above 0.04"),
        ({"novelty": Novelty(0.05)}, "5% of their time in states that it has not learned"),
        ({"novelty": Novelty(0.0, Estimate(-1.0, 0.1))}, "jumps by -1.00 ± 0.10 kT"),
        ({"missing": ["g(r)"]}, "the potential failed too often to measure the g(r)"),
        ({"differences": {"g(r)": (0.09, 0.05)}}, "differ by 9.0%, and chance explains 5.0%"),
        ({"broken": True}, "failed step"),
        ({"errors": [0.2]}, "Δp error is 20.0%"),
        ({"errors": [math.inf]}, "a step failed"),
        ({"errors": [0.04]}, None),
        ({"errors": [0.06]}, "6.0%, above 5%"),
        ({"errors": [0.03], "width": 7.2}, "in a large cell may be 6.0%"),
        ({"barriers": Barriers(99, Estimate(-0.04, 0.01), Estimate(0.09, 0.01))}, None),
        ({"barriers": Barriers(99, Estimate(-0.2, 0.1), Estimate(0, 1))}, None),
        (
            {"barriers": Barriers(99, Estimate(-0.1, 0.02), Estimate(0, 1))},
            "factor of 0.905 ± 0.018",
        ),
        ({"barriers": Barriers(99, Estimate(0, 1), Estimate(0.2, 0.02))}, "the populations of"),
        ({"bias": Bias(Estimate(0.9, 0.1), Estimate(-0.09, 0.01))}, None),
        ({"bias": Bias(Estimate(1.5, 1.2))}, None),
        ({"bias": Bias(Estimate(-2.0, 0.3))}, "mean energy is off by -2.00 ± 0.30 meV/atom"),
        ({"bias": Bias(Estimate(0.0, 0.3), Estimate(0.12, 0.02))}, "mean pressure is off"),
    ],
)
def test_the_verdict_names_what_limits_a_model(changes, words):
    trial = Trial("Al at 600 K", 600.0, 9.0, 10.0, Estimate(0.01, 0.01), False, 1.0, [0.02])
    proof = Proof(1, "", "", [0.02], 0.01, [dataclasses.replace(trial, **changes)], 1.0, 1.0)
    found = flaws(proof, LearnOptions()) + unmeasured(proof)
    assert found == [] if words is None else len(found) == 1 and words in found[0]


def rings(**changes):
    trial = RingTrial("H2O", 32, 300.0, 300.0, drift=Estimate(0.3, 0.1))
    return {"rings": dataclasses.replace(trial, **changes)}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"phases": [Phase("melt", 100, Estimate(0.006, 0.001))]}, None),
        ({"phases": [Phase("melt", 100, Estimate(0.02, 0.001))]}, "melt is off by 0.0200"),
        ({"phases": [Phase("conformer", 4, Estimate(0.02, 0.001))]}, None),
        (rings(kinetic={"H": Estimate(0.009, 0.001)}), None),
        (rings(kinetic={"H": Estimate(-0.015, 0.001)}), "of H with 32 beads is off by -1.50"),
        (rings(drift=Estimate(0.6, 0.1)), "not below 0.64"),
        (rings(pairs=(0.09, 0.05)), "g(r) with 32 beads"),
        (rings(broken=True), "failed step"),
        (rings(missing=True), "to measure the ring polymers"),
    ],
)
def test_phases_and_beads_have_their_own_objections(changes, words):
    proof = Proof(1, "", "", [0.02], 0.01, [], 1.0, 1.0, **changes)
    found = flaws(proof, LearnOptions()) + unmeasured(proof)
    assert found == [] if words is None else len(found) == 1 and words in found[0]
