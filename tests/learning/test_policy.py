"""The policy of ``learn``, driven by a world that only makes up results."""

import copy
import dataclasses
import math

import pytest

from ipi_symplectic.analysis.statistics import Estimate
from ipi_symplectic.learning.novelty import Novelty
from ipi_symplectic.learning.options import LearnOptions
from ipi_symplectic.learning.policy import MOST_ROUNDS, Do, Limits, Prove, Stop, next_action
from ipi_symplectic.learning.state import (
    Attempt,
    Barriers,
    Excursion,
    Measurement,
    Proof,
    Round,
    State,
    Survey,
    Trial,
)

LIMITS = Limits(LearnOptions(), ["explicit", "implicit"], None, 10_000, 10_000, math.inf)
FIXED = dataclasses.replace(LIMITS, timestep=20.0)
SOUND = Trial("Al at 300 K", 300.0, 9.0, 10.0, Estimate(0.001, 0.001), False, 1.0, [0.02])
ROUGH = "survey explicit round label fit excursion round label fit measure"


@dataclasses.dataclass
class World:
    """Rounds with a number in ``basins`` or ``hops`` find those, and ``trials`` come in turn.

    Each larger network multiplies the error by ``gain``, and a thorough fit by ``polish``.
    """

    errors: dict = dataclasses.field(default_factory=lambda: {"explicit": 0.02, "implicit": 0.02})
    drift: object = lambda kind, substeps: 1e-5
    basins: tuple = ()
    hops: tuple = ()
    trials: tuple = ()
    gain: float = 1.0
    polish: float = 1.0

    def __post_init__(self):
        self.state, self._trials = State("auto"), iter(self.trials)

    def run(self, limits):
        """Return all that was done, in words."""
        done = []
        while len(done) < 200:
            before = copy.deepcopy(self.state)
            action = next_action(self.state, limits)
            assert self.state == before
            if isinstance(action, Stop):
                return " ".join([*done, action.short_of or "stop"])
            done.append(self._do(action))
        raise AssertionError(done)

    def _do(self, action):
        state = self.state
        if action is Do.SURVEY:
            state.survey = Survey(96.0, 96.0, 4.0, [], 1.0)
            return "survey"
        if isinstance(action, Attempt):
            state.attempts.append(action)
            return action.kind
        attempt = state.attempts[-1]
        if isinstance(action, Round):
            attempt.rounds.append(action)
            return "round"
        if isinstance(action, Prove):
            trials = [dataclasses.replace(SOUND, **next(self._trials, {}))]
            attempt.proofs.append(Proof(action.round, "", "", [0.02], 0.01, trials, 1.0, 1.0))
            return f"prove{action.round}"
        last, number = attempt.rounds[-1], len(attempt.rounds) - 1
        if action is Do.LABEL:
            last.labelled = True
            state.label_calls += last.calls if number else 0
        elif action is Do.FIT:
            last.model = "model"
        elif action is Do.MEASURE:
            drift = self.drift(attempt.kind, last.plan.substeps)
            error = self.errors[attempt.kind] * self.gain**last.plan.size
            error *= self.polish if last.plan.thorough else 1
            last.measurement = Measurement(error, drift, 2.0)
        else:
            last.excursion = Excursion("", number in self.basins, number in self.hops, [])
        return action.value


def test_an_easy_material_at_a_given_step_takes_one_round():
    assert World().run(FIXED) == f"{ROUGH} excursion prove1 stop"


def test_a_third_round_that_only_lengthens_the_step_takes_no_labels():
    world = World(drift=lambda kind, substeps: 0.001)
    done = world.run(dataclasses.replace(LIMITS, kinds=["explicit"]))
    assert done == f"{ROUGH} excursion round label fit measure round fit measure prove3 stop"
    assert [each.plan.substeps for each in world.state.attempts[0].rounds] == [5, 5, 6, 7]


def test_the_rough_round_gets_labels_however_costly_a_call_is():
    assert (
        World().run(dataclasses.replace(FIXED, calls=0.5)).startswith("survey explicit round label")
    )


def test_no_model_is_proven_before_its_new_basins_are_labelled():
    more = "excursion round label fit measure"
    assert World(basins=(1, 2)).run(FIXED) == f"{ROUGH} {more} {more} excursion prove3 stop"


def test_only_the_first_hops_are_worth_a_round():
    assert World(hops=(0, 1)).run(FIXED).endswith("prove1 stop")
    assert World(hops=(1, 2)).run(FIXED).endswith("round label fit measure prove2 stop")


def test_a_proof_that_meets_novel_states_keeps_its_step_and_gets_labels():
    world = World(trials=[{"novelty": Novelty(0.5)}])
    assert world.run(LIMITS).endswith("prove2 excursion round label fit measure prove3 stop")
    *_, failed, last = world.state.attempts[0].rounds
    assert last.afresh and last.plan == failed.plan


def test_a_step_that_drifts_in_its_proof_gives_way_to_an_earlier_shorter_one():
    world = World(trials=[{"drift": Estimate(0.1, 0.001)}])
    assert world.run(LIMITS).endswith("prove2 prove1 stop")


@pytest.mark.parametrize(
    ("world", "reason"),
    [
        ({"errors": {"explicit": 0.3, "implicit": 0.02}}, "its Δp error is 30.0%"),
        ({"drift": lambda kind, n: 1e3 if kind == "explicit" else 0.001}, "would be slower"),
    ],
)
def test_the_implicit_kind_takes_over_the_labels_of_an_explicit_one_that_fails(world, reason):
    world = World(**world)
    done = world.run(LIMITS)
    first, second = world.state.attempts
    assert "implicit round label fit round fit measure" in done and done.endswith("stop")
    assert reason in second.instead_of and len(first.rounds) <= 4
    assert second.proofs and not first.proofs


def rate(value, error):
    return {"barriers": Barriers(100, Estimate(value, error), Estimate(0.0, 0.01))}


def sizes(world):
    return [each.plan.size for each in world.state.attempts[-1].rounds]


def test_the_network_grows_until_the_error_is_under_five_per_cent():
    world = World(errors={"explicit": 0.08}, gain=0.75)
    assert world.run(FIXED).endswith("prove3 stop") and sizes(world) == [0, 0, 1, 2]


@pytest.mark.parametrize("error", [0.03, 0.045, 0.06])
def test_a_thorough_fit_comes_once_and_before_any_larger_network(error):
    world = World(errors={"explicit": error}, gain=0.5, polish=0.7)
    assert world.run(FIXED).endswith("fit measure prove2 stop") and sizes(world) == [0, 0, 0]
    assert [each.plan.thorough for each in world.state.attempts[0].rounds] == [False, False, True]


def test_the_step_that_is_kept_gets_its_thorough_fit_after_a_longer_one_has_failed():
    world = World(errors={"explicit": 0.03}, drift=lambda kind, n: 0.1 if n > 5 else 1e-4)
    assert world.run(LIMITS).endswith("prove3 stop")
    plans = [each.plan for each in world.state.attempts[0].rounds[1:4]]
    assert [(p.substeps, p.thorough) for p in plans] == [(5, False), (7, False), (5, True)]


def test_the_proof_decides_on_an_error_that_stays_at_the_limit():
    world = World(errors={"explicit": 0.068}, polish=0.75)
    assert world.run(FIXED).endswith("prove2 stop") and sizes(world) == [0, 0, 0]


def test_a_proof_that_just_misses_the_error_leads_to_a_larger_network_and_not_to_the_other_kind():
    world = World(
        errors={"explicit": 0.055},
        gain=0.8,
        drift=lambda kind, substeps: 0.02 if substeps > 5 else 1e-4,
        trials=[{"errors": [0.051], "drift": Estimate(0.005, 0.01)}],
    )
    done = world.run(LIMITS)
    (attempt,) = world.state.attempts
    assert [(each.plan.size, each.plan.substeps) for each in attempt.rounds[2:5]] == [
        *((0, 5), (0, 7), (1, 5))
    ]
    assert "prove2" in done and attempt.rounds[attempt.proofs[-1].round].plan.size == 1


def test_a_wrong_rate_gets_labels_then_larger_networks_and_then_a_shorter_step():
    world = World(trials=3 * [rate(-0.15, 0.02)])
    done = world.run(dataclasses.replace(LIMITS, kinds=["explicit"]))
    assert done.count("excursion round label fit measure prove") == 4 and done.endswith(
        "prove5 stop"
    )
    plans = [each.plan for each in world.state.attempts[0].rounds[2:]]
    assert [(p.size, p.substeps) for p in plans] == [(0, 7), (1, 7), (2, 7), (2, 6)]


@pytest.mark.parametrize(("gain", "ending"), [(0.3, "prove2 stop"), (0.9, "stop")])
def test_a_rate_in_doubt_gets_a_larger_network_only_if_that_is_much_better(gain, ending):
    world = World(trials=[rate(-0.04, 0.03)], gain=gain)
    assert world.run(FIXED).endswith(f"prove1 round fit measure {ending}")
    assert World(trials=[rate(-0.03, 0.01)], gain=gain).run(FIXED).endswith("prove1 stop")


def test_the_step_of_beads_is_not_lengthened():
    assert World().run(dataclasses.replace(LIMITS, beads=32)) == f"{ROUGH} excursion prove1 stop"


def test_the_last_kind_gets_a_measured_verdict_however_poor():
    world = World(drift=lambda kind, n: 1e3, trials=9 * [{"broken": True}])
    assert world.run(LIMITS).endswith(f"prove{MOST_ROUNDS} --max-calls")


@pytest.mark.parametrize(
    ("short", "option"),
    [
        ({"calls_left": 2000}, "--max-calls"),
        ({"seconds_left": 40.0, "options": LearnOptions(time_limit=100.0)}, "--time-limit"),
    ],
)
def test_a_spent_budget_is_named_and_a_higher_one_goes_on(short, option):
    world = World(trials=[{"drift": Estimate(0.1, 0.001)}])
    limits = dataclasses.replace(FIXED, kinds=["implicit"])
    assert world.run(dataclasses.replace(limits, **short)).endswith(f"prove1 {option}")
    assert world.run(limits) == "round label fit measure prove2 stop"


def test_a_higher_limit_accepts_a_proof_that_had_failed():
    world = World(trials=[{"errors": [0.15]}])
    limits = dataclasses.replace(FIXED, kinds=["implicit"], calls_left=0)
    assert world.run(limits).endswith("prove1 --max-calls")
    assert world.run(dataclasses.replace(limits, options=LearnOptions(max_error=0.2))) == "stop"


@pytest.mark.parametrize(
    ("seconds", "calls", "again"), [(140.0, 9000, False), (150.0, 2900, False), (150.0, 3000, True)]
)
def test_starved_fits_are_made_again_with_more_time_and_enough_calls(seconds, calls, again):
    world = World()
    world.run(FIXED)
    world.state.attempts[0].starved_at = 100.0
    limits = dataclasses.replace(FIXED, options=LearnOptions(time_limit=seconds), calls_left=calls)
    redone = "explicit round label fit round fit measure excursion prove1 stop"
    assert world.run(limits) == (redone if again else "stop")
