"""The loop of ``learn``: explore, label and fit in rounds, and then prove the best model."""

import dataclasses
import functools
import math
import time
from pathlib import Path

import torch
from ase import Atoms

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.data.reference import Schedule
from ipi_symplectic.learning import fitting, planning
from ipi_symplectic.learning.journal import folder_of, open_journal
from ipi_symplectic.learning.labelling import (
    Budget,
    Labeller,
    OutOfBudget,
    is_sound,
)
from ipi_symplectic.learning.options import LearnOptions
from ipi_symplectic.learning.outcome import Outcome, conclude
from ipi_symplectic.learning.planning import Plan, Round
from ipi_symplectic.learning.proof import Prover
from ipi_symplectic.learning.scout import Scout, Tests
from ipi_symplectic.learning.survey import first_data, take_survey
from ipi_symplectic.learning.task import Start, Task, read_task
from ipi_symplectic.models.backends import may_be_native
from ipi_symplectic.models.builtin.storage import ModelFile, read_model
from ipi_symplectic.models.devices import choose_device
from ipi_symplectic.potentials.pool import CallCounter, Pool
from ipi_symplectic.training.fit import require_free
from ipi_symplectic.training.stages import Effort

_MOST_ROUNDS = 6
#: The shares of all calls that go to the labels of the first round and of each later one, and that
#: are kept back for a proof.
_FIRST_LABELS, _LATER_LABELS, _PROOF = 0.22, 0.08, 0.15
#: The shares of the time that is left which the rough fit, a round's and the guess's may take.
#: Another round starts only while the last share of the time limit is left.
_ROUGH_TIME, _ROUND_TIME, _GUESS_TIME, _RESERVE = 0.1, 0.4, 0.15, 0.5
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
    workers = options.jobs if device.type == "cpu" else 1
    with Pool(potential, str(device), workers, budget.tally) as pool:
        pool.prepare()
        with open_journal(folder, task.request, options.force) as journal:
            if journal.has("periods"):
                print(f"Resuming from {folder}, after {int(budget.tally)} calls.", flush=True)
            temperatures = [start.temperature for start in task.starts]
            origin = {"calculator": task.request["calculator"]}
            origin["temperatures"] = [min(temperatures), max(temperatures)]
            labeller = Labeller(pool, budget, folder, origin, options.seed)
            outcome = Outcome(list(task.data))
            try:
                outcome.survey = take_survey(task, labeller, journal)
                labeller.pace = labeller.pace or outcome.survey.call_seconds
                scout = Scout(outcome.survey, labeller, journal, options, device)
                _Learner(task, scout, outcome).run()
            except OutOfBudget as error:
                outcome.stopped = str(error)
            if outcome.model is not None:
                labeller.set_timestep(outcome.model.info.timestep)
            outcome.seconds, outcome.calls = journal.seconds, int(budget.tally)
            journal.save()
            return conclude(outcome, origin, output, options, next_run)


class _Learner:
    """Replays what the journal holds, and goes on from there. It keeps ``outcome`` up to date."""

    def __init__(self, task: Task, scout: Scout, outcome: Outcome) -> None:
        self._task, self._scout, self._outcome = task, scout, outcome
        self._options, self._journal = scout.options, scout.journal
        self._labeller, self._budget = scout.labeller, scout.labeller.budget
        self._folder = scout.journal.folder / "models"
        self._fitter = fitting.Fitter(task, self._folder, scout.device, scout.options.seed)
        self._tests: Tests = []
        self._reached: list[Start] = []

    def run(self) -> None:
        survey, fixed = self._scout.survey, self._task.timestep
        lag = planning.FIRST_LAG if fixed is None else round(fixed / survey.small_step)
        self._say(survey.summary())
        self._outcome.data += first_data(survey, lag, self._labeller, self._journal)
        self._fit("round0", self._task.model, lag, fitting.ROUGH, _ROUGH_TIME)
        rounds = [self._round(1, Plan(lag, planning.FIRST_DRIFT_WEIGHT))]
        while True:
            plan = planning.next_plan(rounds, fixed is not None)
            if plan is not None and self._affords_round(len(rounds) + 1):
                rounds.append(self._round(len(rounds) + 1, plan))
                continue
            chosen = planning.best(rounds)
            # The last model is proven even against the odds, so that the verdict is a measured one.
            hopeless = self._outcome.proofs and not chosen.promising and chosen is not rounds[-1]
            if chosen.refuted or hopeless or self._prove(chosen):
                return

    def _affords_round(self, number: int) -> bool:
        if self._journal.has(f"round{number} count"):
            return True
        calls = (_LATER_LABELS + _PROOF) * self._budget.max_calls
        enough = self._budget.seconds >= _RESERVE * self._budget.time_limit
        return number <= _MOST_ROUNDS and self._budget.calls >= calls and enough

    def _round(self, number: int, plan: Plan) -> Round:
        name, earlier = f"round{number}", self._model(f"round{number - 1}")
        share, effort = _LATER_LABELS, fitting.FURTHER if plan.drift_weight else fitting.CLOSER
        if number == 1:
            share, effort = _FIRST_LABELS, fitting.MAIN
        step = self._schedule(plan.lag)
        labels = self._scout.new_data(name, earlier, step, share, self._reached)
        self._outcome.data += labels
        start: ModelFile | None = earlier
        large = False
        if number == 1 and self._task.model is None:
            # The rough network's ranges and scales come from too few states to be kept.
            start, (large, smooth) = None, self._first_fit(earlier, labels)
            plan = dataclasses.replace(plan, smooth=smooth)
        effort = dataclasses.replace(effort, drift_weight=plan.drift_weight)
        effort = fitting.smoothed(effort) if plan.smooth else effort
        model = self._fit(name, start, plan.lag, effort, _ROUND_TIME, large)
        if number == 1:
            longest = plan.lag if self._task.timestep else planning.LONGEST_LAG
            self._tests = self._scout.tests(model, longest)
        error, drift, evaluations = self._journal.value(
            name, lambda: self._scout.measure(model, self._tests)
        )
        estimate = f"{drift:.2g} times its limit" if drift else "not known"
        self._say(
            f"Round {number}: step {model.info.timestep:g} fs, Δp error {error:.1%}, estimated "
            f"drift {estimate}, {evaluations:.1f} S³ evaluations per step"
        )
        return Round(
            number, plan, error / self._options.max_error, drift or planning.AIM, evaluations
        )

    def _first_fit(self, rough: ModelFile, unseen: list[Trajectory]) -> tuple[bool, bool]:
        error = self._journal.value("rough error", lambda: self._scout.usual_error(rough, unseen))
        large, smooth = planning.first_fit(error / self._options.max_error)
        size = "large" if large else "small"
        self._say(f"The rough model's Δp error is {error:.1%}, so the {size} network is fitted")
        return large, smooth

    def _prove(self, chosen: Round) -> bool:
        """Finish a round's guess, and put its model to the proof. Return whether it passed."""
        scout, outcome, name = self._scout, self._outcome, f"proof{chosen.number}"
        earlier, step = self._model(f"round{chosen.number}"), self._schedule(chosen.plan.lag)
        self._say(f"Proving the model of round {chosen.number}")
        model = self._fit(name, earlier, chosen.plan.lag, fitting.GUESS, _GUESS_TIME)
        timing = functools.partial(scout.seconds, model, self._tests)
        seconds, call_seconds = self._journal.value(f"{name} seconds", timing)
        scores, hottest, proofs = scout.fresh_scores(name, model, step), scout.survey.hottest, []
        for k, start in enumerate(hottest):
            prover = Prover(f"{name}-{k}", model, step, scout, share=1 / (len(hottest) - k))
            proofs.append(prover.prove(start, seconds * len(start.atoms) / len(hottest[0].atoms)))
        outcome.model, outcome.proofs, outcome.scores = model, proofs, scores
        outcome.step_seconds, outcome.call_seconds = seconds, call_seconds
        if objections := outcome.objections(self._options):
            self._say(f"It failed: {'; '.join(objections)}")
            chosen.refuted = True
            chosen.error = max(chosen.error, min(outcome.error, 1) / self._options.max_error)
            self._reached += [start for proof in proofs for start in proof.reached]
            ratios = [
                (abs(p.drift.value) + p.drift.error) / p.limit for p in proofs if not p.broken
            ]
            chosen.drift = max([chosen.drift, *filter(math.isfinite, ratios)])
            # These states are where it went wrong, and the next proof will have new ones.
            found = [t for p in proofs for t in p.labels if is_sound(t, p.start.temperature)]
            self._labeller.keep(name, found)
            outcome.data += found
        return not objections

    def _schedule(self, lag: int) -> Schedule:
        """Return one long step. The drift loss needs three frames in it."""
        substeps = lag * math.ceil(3 / lag)
        return Schedule(self._scout.survey.small_step * lag / substeps, 0, substeps, 1)

    def _fit(
        self,
        name: str,
        earlier: ModelFile | None,
        lag: int,
        effort: Effort,
        share: float,
        large: bool = False,
    ) -> ModelFile:
        self._budget.check()
        timestep = self._task.timestep or round(lag * self._scout.survey.small_step, 9)
        effort = dataclasses.replace(effort, seconds=share * self._budget.seconds)
        model = self._fitter.fit(name, earlier, self._outcome.data, timestep, effort, large)
        if not self._outcome.proofs:
            self._outcome.model = model
        return model

    def _model(self, name: str) -> ModelFile:
        return read_model(self._folder / f"{name}.safetensors")

    def _say(self, text: str) -> None:
        minutes, seconds = divmod(round(self._journal.seconds), 60)
        print(f"[{minutes}:{seconds:02d}, {int(self._budget.tally)} calls] {text}", flush=True)
