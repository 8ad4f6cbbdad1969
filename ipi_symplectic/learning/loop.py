"""The loop of ``learn``. Each stage replays what the journal holds, and goes on from there."""

import dataclasses
import functools
import math
import time
from pathlib import Path

import torch
from ase import Atoms

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.learning import planning
from ipi_symplectic.learning.campaign import Campaign
from ipi_symplectic.learning.collisions import with_encounters
from ipi_symplectic.learning.exploring import explore, starts_of_round
from ipi_symplectic.learning.fitting import fit
from ipi_symplectic.learning.implicit import Implicit
from ipi_symplectic.learning.journal import folder_of, open_journal
from ipi_symplectic.learning.kind import Purpose
from ipi_symplectic.learning.labelling import Budget, Labeller, OutOfBudget, is_sound
from ipi_symplectic.learning.options import LearnOptions
from ipi_symplectic.learning.planning import Plan, Round
from ipi_symplectic.learning.potential import objection_to_folder, open_pool
from ipi_symplectic.learning.proof import prove
from ipi_symplectic.learning.survey import first_data, take_survey
from ipi_symplectic.learning.task import Start, read_task
from ipi_symplectic.learning.validation import usual_error, validate
from ipi_symplectic.learning.verdict import Progress, conclude
from ipi_symplectic.models.backends import may_be_native
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.models.devices import choose_device
from ipi_symplectic.potentials.pool import CallCounter
from ipi_symplectic.training.fit import require_free

_MOST_ROUNDS = 6
#: The share of all calls for the labels of the first round.
_FIRST_LABELS = 0.22
#: The same for each later round.
_LATER_LABELS = 0.08
#: The share of all calls that another round must leave for a proof.
_PROOF_CALLS = 0.15
#: Another round starts only while this share of the time limit is left.
_TIME_RESERVE = 0.5
#: The operations are too small for more threads to help.
_MOST_TORCH_THREADS = 4


def learn(
    structures: list[Atoms], potential: str, output: Path, options: LearnOptions, next_run: str = ""
) -> bool:
    """Learn a model, write it to ``output``, print a verdict, and return whether it is fit.

    :param potential: a ``--calculator``, or ``socket://ADDRESS`` for i-PI clients.
    :param next_run: the options of ``run`` that name the same potential.
    """
    started = time.monotonic()
    require_free(output, options.force)
    may_be_native(options.backend, True, options.device, None)
    device = choose_device(options.device)
    task = read_task(structures, potential, output, options)
    torch.set_num_threads(min(torch.get_num_threads(), _MOST_TORCH_THREADS))
    folder = folder_of(output)
    budget = Budget(options, CallCounter(folder / "calls"), started)
    with open_pool(task, potential, str(device), options.jobs, budget.tally) as pool:
        pool.prepare()
        objection = functools.partial(objection_to_folder, folder, task, pool, budget)
        with open_journal(folder, task.request, options.force, objection) as journal:
            if journal.has("periods"):
                print(f"Resuming from {folder}, after {int(budget.tally)} calls.", flush=True)
            labeller = Labeller(pool, budget, folder, task.origin, options.seed)
            progress = Progress(list(task.data))
            try:
                survey = take_survey(task, labeller, journal)
                campaign = Campaign(task, options, survey, labeller, journal, device, Implicit())
                campaign.say(survey.summary())
                _Loop(campaign, progress).run()
            except OutOfBudget as error:
                progress.stopped = str(error)
            if progress.model is not None:
                labeller.set_timestep(progress.model.info.timestep)
            progress.seconds, progress.calls = journal.seconds, int(budget.tally)
            journal.save()
            return conclude(progress, task.origin, output, options, next_run)


class _Loop:
    """The rounds and proofs of one kind of model. It keeps ``progress`` up to date."""

    def __init__(self, campaign: Campaign, progress: Progress) -> None:
        self._campaign, self._progress = campaign, progress
        self._labeller, self._journal = campaign.labeller, campaign.journal
        self._models: list[ModelFile] = []
        self._rounds: list[Round] = []
        self._reached: list[Start] = []

    def run(self) -> None:
        """Explore, label, fit, validate and plan, until a model passes its proof or none can."""
        campaign, rounds = self._campaign, self._rounds
        task, survey = campaign.task, campaign.survey
        fixed = task.timestep
        first = Plan(round(fixed / survey.small_step) if fixed else planning.FIRST_SUBSTEPS)
        self._progress.data += first_data(survey, first.substeps, self._labeller, self._journal)
        self._models.append(self._fit("round0", Purpose.ROUGH, first, task.model))
        plan: Plan | None = first
        while True:
            if plan is not None and self._affords_round():
                rounds.append(self._round(len(rounds) + 1, plan))
            else:
                chosen = planning.best(rounds)
                # The last model is proven even against the odds, so that the verdict is measured.
                hopeless = self._progress.proof and not (chosen.promising or chosen is rounds[-1])
                if chosen.refuted or hopeless or self._passes_proof(chosen):
                    return
            plan = planning.next_plan(rounds, fixed_step=fixed is not None)

    def _round(self, number: int, plan: Plan) -> Round:
        campaign, name = self._campaign, self._name(f"round{number}")
        labels = self._new_labels(name, plan, _LATER_LABELS if self._rounds else _FIRST_LABELS)
        self._progress.data += labels
        earlier: ModelFile | None = self._models[-1]
        if number == 1 and campaign.task.model is None:
            # The rough network's ranges and scales come from too few states to be kept.
            earlier, plan = None, self._sized(plan, labels)
        purpose = Purpose.FURTHER if self._rounds else Purpose.MAIN
        self._models.append(self._fit(f"round{number}", purpose, plan, earlier))
        return validate(campaign, name, number, plan, self._models[-1])

    def _affords_round(self) -> bool:
        number, budget = len(self._rounds) + 1, self._labeller.budget
        if number == 1 or self._journal.has(self._name(f"round{number} count")):
            return True
        has_calls = budget.calls >= (_LATER_LABELS + _PROOF_CALLS) * budget.max_calls
        has_time = budget.seconds >= _TIME_RESERVE * budget.time_limit
        return number <= _MOST_ROUNDS and has_calls and has_time

    def _new_labels(self, name: str, plan: Plan, share: float) -> list[Trajectory]:
        """Explore, and spend a share of all calls on labels of a little over two long steps."""
        campaign, step = self._campaign, self._campaign.long_step(plan.substeps)
        schedule = dataclasses.replace(step, production_steps=2 * step.production_steps + 2)
        affordable = self._labeller.allowance(share) // (schedule.total + 1)
        count = self._journal.value(f"{name} count", lambda: max(2, affordable))
        starts = starts_of_round(campaign, name, self._reached)
        labels = explore(campaign, name, self._models[-1], starts, count, schedule)
        labels = with_encounters(labels, campaign.rng(name, "collisions"))
        found = zip(self._labeller.label("data", name, labels), labels, strict=True)
        return [t for t, label in found if t and is_sound(t, label.temperature)]

    def _sized(self, plan: Plan, unseen: list[Trajectory]) -> Plan:
        campaign, name = self._campaign, self._name("rough error")
        error = self._journal.value(name, lambda: usual_error(campaign, self._models[0], unseen))
        plan = planning.after_rough_fit(plan, error / campaign.options.max_error)
        size = "large" if plan.large else "small"
        campaign.say(f"The rough model's Δp error is {error:.1%}, so the {size} network is fitted")
        return plan

    def _passes_proof(self, chosen: Round) -> bool:
        campaign, progress, name = self._campaign, self._progress, f"proof{chosen.number}"
        campaign.say(f"Proving the model of round {chosen.number}")
        model = self._fit(name, Purpose.FINISH, chosen.plan, self._models[chosen.number])
        proof = prove(campaign, self._name(name), model, chosen.plan)
        progress.model, progress.proof = model, proof
        objections = progress.objections(campaign.options)
        if objections:
            campaign.say(f"It failed: {'; '.join(objections)}")
            drifts = [(abs(t.drift.value) + t.drift.error) / t.limit for t in proof.trials]
            chosen.refuted = True
            chosen.error = max(chosen.error, min(proof.error, 1) / campaign.options.max_error)
            chosen.drift = max([chosen.drift, *filter(math.isfinite, drifts)])
            # These states are where it went wrong, and the next proof will have new ones.
            self._reached += [start for trial in proof.trials for start in trial.reached]
            labels = [label for trial in proof.trials for label in trial.labels]
            self._labeller.keep(self._name(name), labels)
            progress.data += labels
        return not objections

    def _fit(self, name: str, purpose: Purpose, plan: Plan, earlier: ModelFile | None) -> ModelFile:
        model = fit(self._campaign, self._name(name), purpose, plan, earlier, self._progress.data)
        if not self._progress.proof:
            self._progress.model = model
        return model

    def _name(self, name: str) -> str:
        return self._campaign.kind.prefix + name
