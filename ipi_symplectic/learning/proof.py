"""Prove: fresh states of the whole range, and a trial at each structure's highest temperature."""

import time
from dataclasses import replace

import numpy as np

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.data.reference import Schedule
from ipi_symplectic.learning.beads import try_rings
from ipi_symplectic.learning.context import Context
from ipi_symplectic.learning.excursions import basins
from ipi_symplectic.learning.exploring import explore
from ipi_symplectic.learning.figure import draw
from ipi_symplectic.learning.fitting import fit
from ipi_symplectic.learning.flaws import flaws
from ipi_symplectic.learning.kinds import Purpose
from ipi_symplectic.learning.long_waves import measure_waves
from ipi_symplectic.learning.rates import measure_barriers, measure_phases
from ipi_symplectic.learning.state import Proof
from ipi_symplectic.learning.trial import FRESH_STATES, TrialRuns
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.training.stepping import score, typical_gap

_TIMED_STEPS = 50
#: This quantile of the gaps on the labels lies within the hardest of up to four structures.
_USUAL_GAP = 0.8


def prove(context: Context, number: int) -> None:
    """Finish the model of a round, and measure all that its verdict rests on."""
    context.say(f"Proving the model of round {number}")
    own = context.attempt.rounds[number]
    name = own.model
    if Purpose.FINISH in context.kind.fits:
        name = fit(context, Purpose.FINISH, own.plan, context.model(name))
    assert name is not None
    model, step = context.model(name), context.long_step(own.plan.substeps)
    # These come first, since the others share out the calls that are left.
    rings = try_rings(context, model, own.plan.substeps) if context.task.beads > 1 else None
    seconds, call = context.kept("timing", lambda: _timing(context, model))["seconds"].tolist()
    fresh, stepper = _fresh_labels(context, model, step), context.stepper(model)
    scores = [score(stepper, label) for label in fresh]
    gaps = [each.gap for each in context.scores(model, context.labels())]
    usual_gap = max(float(np.quantile(gaps, _USUAL_GAP)), typical_gap(scores) if scores else 0)
    known, runs, trials = basins(context), [], []
    for k, starts in enumerate(known):
        runs.append(TrialRuns(context, k, model, step, starts, share=1 / (len(known) - k)))
        step_seconds = seconds * len(starts[0].atoms) / len(known[0][0].atoms)
        trials.append(runs[-1].trial(step_seconds, usual_gap))
    waves = measure_waves(context, model)
    for k, trial in enumerate(trials):
        if not trial.broken:
            barriers = measure_barriers(context, model, known[k], k, share=1 / len(known))
            trials[k] = replace(trial, barriers=barriers)
    draw(list(zip(trials, runs, strict=True)), context.folder.path / "proof.png")
    reached = {f"reached{k}": each.reached for k, each in enumerate(runs)}
    proof = Proof(
        round=number,
        model=name,
        frames=context.folder.write_arrays(f"states/{context.name}.npz", reached),
        errors=[each.error for each in scores],
        gap=max(map(typical_gap, filter(None, [scores, *(r.scores for r in runs)])), default=0.0),
        trials=trials,
        step_seconds=seconds,
        call_seconds=call,
        waves=waves,
        rings=rings,
        phases=measure_phases(model, context.hottest, [each.labels for each in runs]),
    )
    if found := flaws(proof, context.options):
        context.say(f"It failed: {'; '.join(found)}")
        # These states are where it went wrong, and the next proof will have new ones.
        context.labeller.keep(context.name, fresh + [label for r in runs for label in r.labels])
    context.attempt.proofs.append(proof)


def _timing(context: Context, model: ModelFile) -> dict[str, list[float]]:
    """Time a step and a call of the potential on one structure, and under the same load."""
    start = context.hottest[0]
    ((_, call),) = context.labeller.periods([start.atoms])
    run = context.run(context.stepper(model), start, context.rng("timing"))
    times = [time.perf_counter() for _ in run.steps(_TIMED_STEPS)]
    return {"seconds": [float(np.diff(times).mean()) if len(times) > 1 else call, call]}


def _fresh_labels(context: Context, model: ModelFile, step: Schedule) -> list[Trajectory]:
    """Label single steps in cells so wide that their error is that of any larger one."""
    labeller, rng = context.labeller, context.rng("fresh")
    calls = context.kept("fresh", lambda: {"calls": labeller.budget.remaining / 6})["calls"]
    count, runs = int(np.clip(calls // (step.total + 1), 2, FRESH_STATES)), FRESH_STATES // 2
    chosen = rng.permutation(max(len(context.starts), runs))[:runs] % len(context.starts)
    starts = [context.task.widened(context.starts[n]).variant(k, rng) for k, n in enumerate(chosen)]
    orders = explore(context, model, starts, count, step)
    return [*filter(None, labeller.label("tests", context.name, orders, required=False))]
