"""The rounds of one kind of model. Each stage replays what the journal holds, and goes on."""

import dataclasses
import math

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.learning import planning
from ipi_symplectic.learning.campaign import Campaign
from ipi_symplectic.learning.collisions import with_encounters
from ipi_symplectic.learning.excursions import Excursion, excursions, labels_of
from ipi_symplectic.learning.exploring import explore, favouring_given, starts_of_round
from ipi_symplectic.learning.fitting import fit
from ipi_symplectic.learning.kind import Purpose
from ipi_symplectic.learning.labelling import is_sound
from ipi_symplectic.learning.options import DEFAULT_CALLS
from ipi_symplectic.learning.planning import Plan, Round
from ipi_symplectic.learning.proof import prove
from ipi_symplectic.learning.survey import first_data
from ipi_symplectic.learning.task import Start
from ipi_symplectic.learning.validation import usual_error, validate
from ipi_symplectic.learning.verdict import Progress
from ipi_symplectic.models.builtin.storage import ModelFile

#: With the default number of calls; more calls allow more rounds in proportion.
_MOST_ROUNDS = 6
#: A kind that has another to fall back on gets no more rounds than this to become promising.
_ROUNDS_ON_TRIAL = 3
#: The second round labels what a well fitted model finds, so it is never left without.
_LABELLED_ROUNDS = 2
#: The share of all calls for the labels of each round after the first.
_LATER_LABELS = 0.08
#: Inherited labels get more beside them only if they took less than this share.
_ENOUGH_INHERITED = 0.18
#: The share of all calls that another round must leave for each proof to come.
PROOF_CALLS = 0.15
#: Another round starts only while this share of the time limit is left.
_TIME_RESERVE = 0.5


class Rounds:
    """Learns and proves one kind of model, and keeps ``progress`` up to date.

    :param inherited: labels that another kind or an earlier attempt has paid for.
    :param rival: the speed that is expected of the kind to fall back on, if there is one.
    """

    def __init__(
        self,
        campaign: Campaign,
        progress: Progress,
        inherited: list[Trajectory],
        rival: float | None,
    ) -> None:
        self._campaign, self._progress = campaign, progress
        self._labeller, self._journal = campaign.labeller, campaign.journal
        self._inherited, self._rival = inherited, rival
        #: By the number of their round, from the rough one on.
        self._models: list[ModelFile] = []
        #: Those that may be proven: none from before a new basin was labelled.
        self._rounds: list[Round] = []
        self._excursions: dict[int, list[Excursion]] = {}
        self._reached: list[Start] = []
        self._knows_barriers = False

    def run(self) -> None:
        """Explore, label, fit, validate and plan, until a model passes its proof or none can."""
        campaign, progress = self._campaign, self._progress
        task, survey = campaign.task, campaign.survey
        fixed = task.timestep
        first = Plan(round(fixed / survey.small_step) if fixed else campaign.kind.first_substeps)
        progress.data += first_data(survey, first.substeps, self._labeller, self._journal)
        self._models.append(self._fit("round0", Purpose.ROUGH, first, task.model))
        plan: Plan | None = first
        while not progress.given_up:
            if plan is not None and self._affords_round():
                self._round(plan)
            else:
                chosen = self._worth_proving()
                if chosen is None or self._proof_is_final(chosen):
                    return
            plan = self._next_plan()

    def _round(self, plan: Plan) -> None:
        campaign, number = self._campaign, len(self._models)
        labels = self._new_labels(number, plan)
        self._progress.data += labels
        earlier: ModelFile | None = self._models[-1]
        if number == 1 and campaign.task.model is None:
            # The rough network's ranges and scales come from too few states to be kept.
            earlier, plan = None, self._sized(plan, labels)
        purpose = Purpose.MAIN if number == 1 else Purpose.FURTHER
        self._models.append(self._fit(f"round{number}", purpose, plan, earlier))
        self._rounds.append(validate(campaign, number, plan, self._models[-1]))

    def _next_plan(self) -> Plan | None:
        rounds, last, progress = self._rounds, self._rounds[-1], self._progress
        if progress.proof and progress.proof.met_novelty and last.refuted:
            return last.plan  # It lacked labels, which says nothing against its step.
        fixed = self._campaign.task.timestep is not None
        plan = planning.next_plan(rounds, fixed_step=fixed)
        if self._rival is not None and not any(each.promising for each in rounds):
            if plan is None or len(self._models) > _ROUNDS_ON_TRIAL:
                progress.given_up = self._shortfall()
            elif not fixed and self._campaign.speed(plan.substeps) < self._rival:
                progress.given_up = "its drift asks for a step so short that it would be slower"
        if plan is None and last.promising and self._has_more_to_learn():
            return last.plan
        return plan

    def _affords_round(self) -> bool:
        number, budget = len(self._models), self._labeller.budget
        name = self._campaign.name(f"round{number}")
        if number == 1 or any(self._journal.has(f"{name} {key}") for key in ("count", "excursion")):
            return True
        proofs = 1 if self._rival is None else 2
        too_many = number > _MOST_ROUNDS * max(1, budget.max_calls / DEFAULT_CALLS)
        if too_many or budget.calls < (_LATER_LABELS + proofs * PROOF_CALLS) * budget.max_calls:
            self._progress.short_of = "--max-calls"
        elif budget.seconds < _TIME_RESERVE * budget.time_limit:
            self._progress.short_of = "--time-limit"
        return self._progress.short_of is None

    def _has_more_to_learn(self) -> bool:
        """Say whether the last model finds basins or barriers that its labels lack.

        It need not look if a well fitted model before it has found no new basin.
        """
        number = len(self._models) - 1
        if number > 1 and not any(e.new_basin for e in self._excursions.get(number - 1, [])):
            return False
        found = self._explored(number)
        return any(e.new_basin or (len(e.tops) and not self._knows_barriers) for e in found)

    def _lacks_labels(self) -> bool:
        """After two rounds that went well, one that only tries a longer step needs no new ones."""
        if len(self._models) <= _LABELLED_ROUNDS or self._progress.proof:
            return True
        last = self._rounds[-1]
        return not (last.promising and last.accurate) or self._has_more_to_learn()

    def _explored(self, number: int) -> list[Excursion]:
        """Return what the model of a round finds in long runs, which go on from the last ones."""
        if number not in self._excursions:
            name, model = self._campaign.name(f"excursion{number}"), self._models[number]
            found = excursions(self._campaign, name, model, self._progress.data, self._basins())
            self._excursions[number] = found
            self._progress.bursts += [burst for each in found for burst in each.bursts.tolist()]
        return self._excursions[number]

    def _basins(self) -> list[list[Start]]:
        """Return, for each structure that is proven, the states that excursions have cooled in."""
        latest = list(self._excursions.values())[-2:]
        return [
            [basin for found in latest for basin in found[k].basins()] or [start]
            for k, start in enumerate(self._campaign.survey.hottest)
        ]

    def _new_labels(self, number: int, plan: Plan) -> list[Trajectory]:
        """Explore, and spend a share of all calls on labels of a little over two long steps."""
        campaign, name = self._campaign, self._campaign.name(f"round{number}")
        step, inherited = campaign.long_step(plan.substeps), self._inherited if number == 1 else []
        schedule = dataclasses.replace(step, production_steps=2 * step.production_steps + 2)
        first = _ENOUGH_INHERITED if inherited else campaign.kind.first_labels
        calls = self._labeller.allowance(first if number == 1 else _LATER_LABELS)
        calls -= sum(len(trajectory.positions) for trajectory in inherited)
        # A round that an earlier release began goes on as it was planned, with no excursion.
        begun = self._journal.has(f"{name} count") and not self._journal.has(f"{name} excursion")
        wanted = not begun and self._journal.value(
            f"{name} excursion",
            lambda: calls > 2 * (schedule.total + 1) if inherited else self._lacks_labels(),
        )
        if not (wanted or begun):
            return inherited
        before = int(self._labeller.budget.tally)
        found = self._explored(number - 1) if wanted else []
        calls -= int(self._labeller.budget.tally) - before
        count = self._journal.value(f"{name} count", lambda: max(2, calls // (schedule.total + 1)))
        far = labels_of(found, count, schedule)
        self._note(found, len(far))
        survey = favouring_given(campaign.survey) if wanted else campaign.survey
        starts = starts_of_round(survey, self._basins(), self._reached, campaign.rng(name))
        near = explore(campaign, name, self._models[-1], starts, count - len(far), schedule)
        labels = with_encounters(near, campaign.rng(name, "collisions")) + far
        done = zip(self._labeller.label("data", name, labels), labels, strict=True)
        return inherited + [t for t, label in done if t and is_sound(t, label.temperature)]

    def _note(self, found: list[Excursion], labels: int) -> None:
        """Take note of what a round is about to label."""
        proof, new_basin = self._progress.proof, any(each.new_basin for each in found)
        if new_basin or (proof and proof.met_novelty and self._rounds[-1].refuted):
            self._rounds.clear()
        hops = any(len(each.tops) for each in found)
        if hops and not self._knows_barriers:
            self._rounds.clear()
            self._knows_barriers = True
        if labels:
            what = "a new basin" if new_basin else "hops" if hops else "unusual states"
            self._campaign.say(f"Long, hot runs found {what}; labels that go there: {labels}")

    def _sized(self, plan: Plan, unseen: list[Trajectory]) -> Plan:
        campaign, name = self._campaign, self._campaign.name("rough error")
        error = self._journal.value(name, lambda: usual_error(campaign, self._models[0], unseen))
        plan = planning.after_rough_fit(plan, error / campaign.options.max_error)
        size = "large" if plan.large else "small"
        campaign.say(f"The rough model's Δp error is {error:.1%}, so the {size} network is fitted")
        return plan

    def _worth_proving(self) -> Round | None:
        """The last kind's last model is proven against the odds, for a verdict that is measured."""
        chosen, progress = planning.best(self._rounds), self._progress
        if self._rival is not None and not chosen.promising:
            progress.given_up = self._shortfall()
        hopeless = progress.proof and not (chosen.promising or chosen is self._rounds[-1])
        return None if chosen.refuted or hopeless or progress.given_up else chosen

    def _shortfall(self) -> str:
        last, options = self._rounds[-1], self._campaign.options
        if last.refuted:
            return "; ".join(self._progress.objections(options))
        if last.error > 1:
            error = last.error * options.max_error
            return f"its Δp error is {error:.1%}, above {100 * options.max_error:g}%"
        return f"its estimated drift is {last.drift:.2g} times the limit, too much for a proof"

    def _proof_is_final(self, chosen: Round) -> bool:
        """Put a round's model to the proof, and say whether no further round could do better."""
        campaign, progress, name = self._campaign, self._progress, f"proof{chosen.number}"
        campaign.say(f"Proving the model of round {chosen.number}")
        model = self._fit(name, Purpose.FINISH, chosen.plan, self._models[chosen.number])
        name = campaign.name(name)
        proof = prove(campaign, name, model, chosen.plan, self._basins(), progress.data)
        progress.model, progress.proof = model, proof
        if not (faults := progress.faults(campaign.options)):
            return True
        campaign.say(f"It failed: {'; '.join(faults)}")
        chosen.refuted = True
        if proof.met_novelty:
            self._rounds[:] = [chosen]
        drifts = [(abs(t.drift.value) + t.drift.error) / t.limit for t in proof.trials]
        chosen.error = max(chosen.error, min(proof.error, 1) / campaign.options.max_error)
        chosen.drift = max([chosen.drift, *filter(math.isfinite, drifts)])
        # These states are where it went wrong, and the next proof will have new ones.
        self._reached += [start for trial in proof.trials for start in trial.reached]
        labels = [label for trial in proof.trials for label in trial.labels]
        self._labeller.keep(name, labels)
        progress.data += labels
        return False

    def _fit(self, name: str, purpose: Purpose, plan: Plan, earlier: ModelFile | None) -> ModelFile:
        model = fit(self._campaign, name, purpose, plan, earlier, self._progress.data)
        self._progress.starved |= bool(model.training.get("starved"))
        if not self._progress.proof:
            self._progress.model = model
        return model
