"""A run's figures, turned into a verdict in words."""

import textwrap
from collections.abc import Iterator

import numpy as np

from ipi_symplectic.analysis import limits, self_checks
from ipi_symplectic.analysis.report import DRIFT, FAILURES, Summary
from ipi_symplectic.analysis.statistics import Estimate, time_average
from ipi_symplectic.monitor.novelty import NOVELTY_LIMIT
from ipi_symplectic.units import KB

#: The temperature of a run's last quarter over that of its first, up to which it is steady.
_STEADY = 1.1

#: Whether a concern makes the run unfit, and its words.
_Concern = tuple[bool, str]


def verdict(summary: Summary) -> str:
    """Return a paragraph that says whether the run can be trusted, and what was not tested."""
    concerns = [*_energy(summary), *_equipartition(summary), *_model(summary)]
    learned = any(name.startswith("symplectic_") for name in summary.run.series)
    unseen = [] if _drift(summary) else ["The drift of the conserved quantity is not known."]
    if (audits := self_checks.audits(summary.run)) is None and learned:
        unseen += ["No audit was written, so the steps were not compared with the true potential."]
    if any(grave for grave, _ in concerns):
        opening = "do not trust this run."
    elif concerns:
        opening = "use this run with care."
    elif audits is None and not _drift(summary):
        opening = "these outputs are too few to judge the run."
    else:
        opening = "no sign of trouble."
        if audits is not None:
            opening += f" The audits found errors of at most {audits.errors.max():.1%}."
    sentences = [text for _, text in sorted(concerns, key=lambda concern: not concern[0])]
    return textwrap.fill(" ".join([f"Verdict: {opening}", *sentences, *unseen]), 100)


def _drift(summary: Summary) -> Estimate | None:
    drift = summary.rows.get(DRIFT)
    return drift if isinstance(drift, Estimate) and np.isfinite(drift.error) else None


def _energy(summary: Summary) -> Iterator[_Concern]:
    series = summary.run.series
    watched = [
        name for name in ("conserved", "potential", "temperature", "volume") if name in series
    ]
    if broken := [name for name in watched if not np.isfinite(series[name][1]).all()]:
        yield True, f"Its {broken[0]} became NaN or infinite."
        return
    if "conserved" in series and "temperature" in series and summary.atoms:
        change = 1000 * np.ptp(series["conserved"][1]) / summary.atoms
        kelvin = series["temperature"][1]
        early = max(kelvin[: len(kelvin) // 4 + 1].mean(), 1.0)
        # Over nanoseconds, a thermostat carries off far more than kT of a harmless drift.
        slow = change < limits.drift_limit(early) * np.ptp(series["conserved"][0])
        carried_off = slow and kelvin[-len(kelvin) // 4 :].mean() < _STEADY * early
        if change > limits.RUNAWAY_HEATING * 1000 * KB * early and not carried_off:
            yield True, f"The conserved quantity has run away, by {change:.3g} meV per atom."
            return
    drift, harmless = _drift(summary), limits.HARMLESS_DRIFT
    if "temperature" in series:
        harmless = max(harmless, limits.drift_limit(series["temperature"][1].mean()))
    if drift and abs(drift.value) > max(harmless, limits.SIGNIFICANT * drift.error):
        rate = f"{drift.value:.2g} meV/atom/ps"
        yield False, f"The energy drifts by {rate}; up to {harmless:.2g} would be harmless."


def _equipartition(summary: Summary) -> Iterator[_Concern]:
    found = summary.run.temperatures()
    means = {name: time_average(*series) for name, series in found.items() if name != "all"}
    if len(means) < 2:
        return
    cold, *_, hot = sorted(means, key=lambda name: means[name].value)
    gap, error = means[hot].value - means[cold].value, np.hypot(means[hot].error, means[cold].error)
    if gap > limits.SIGNIFICANT * error and gap > limits.UNEQUAL_TEMPERATURES * means[hot].value:
        reason = "the run is not yet in equilibrium, or its steps break equipartition"
        yield False, f"{hot} is {gap:.0f} K hotter than {cold}: {reason}."


def _model(summary: Summary) -> Iterator[_Concern]:
    run = summary.run
    audits, novelty = self_checks.audits(run), self_checks.novelty(run)
    if audits is not None and (poor := ~(audits.errors <= audits.limit)).any():
        text = (
            f"In {poor.sum()} of {len(poor)} audits, first at {audits.times[poor][0]:.4g} ps, the "
            f"step's error was above the model's limit of {audits.limit:.1%}; the worst was "
            f"{audits.errors.max():.1%}. Harvest such steps, and mend the model with learn --from."
        )
        yield bool(poor.mean() >= 0.5), text
    if novelty is not None and (high := novelty[1] > NOVELTY_LIMIT).mean() >= limits.NOVEL_SHARE:
        when = f"For {high.mean():.0%} of the run, first at {novelty[0][high][0]:.4g} ps,"
        yield False, f"{when} the state was unlike those that the model was trained on."
    taken, failures = self_checks.fallbacks(run) or 0, summary.rows.get(FAILURES, 0)
    if taken:
        yield False, f"The true potential had to take {taken} of the steps."
    if isinstance(failures, int) and failures > taken:
        yield False, f"The solve failed in {failures - taken} of the steps."
