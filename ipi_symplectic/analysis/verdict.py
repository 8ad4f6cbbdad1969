"""A run's figures, turned into a verdict in words."""

import re
import textwrap
from collections.abc import Iterator

import numpy as np

from ipi_symplectic.analysis import limits, self_checks
from ipi_symplectic.analysis.report import BIAS, DRIFT, FAILURES, Summary
from ipi_symplectic.analysis.statistics import Estimate, time_average
from ipi_symplectic.io.run import Run
from ipi_symplectic.monitor.novelty import NOVELTY_LIMIT
from ipi_symplectic.units import HBAR, KB

#: The temperature of a run's last quarter over that of its first, up to which it is steady.
_STEADY = 1.1

#: Whether a concern makes the run unfit, and its words.
_Concern = tuple[bool, str]


def verdict(summary: Summary, reference: Summary | None = None) -> str:
    """Return a paragraph that says whether the run can be trusted, and what was not tested."""
    run, energy, unseen = summary.run, list(_energy(summary)), []
    knows_drift = bool(_drift(summary))
    if energy and run.hides_work:
        energy, knows_drift = [], False
        unseen += ["The energy changes, but that may be the work of a fix; give the log file."]
    elif not knows_drift:
        unseen += ["The drift of the conserved quantity is not known."]
    concerns = [*_log(summary), *(list(_not_finite(summary)) or energy)]
    concerns += [*_equipartition(summary), *_model(summary)]
    if reference is not None:
        concerns += _differences(summary, reference)
    worst = run.counts.get("worst_error")
    if (audits := self_checks.audits(run)) is not None:
        worst = max(worst or 0.0, audits.errors.max())
    if worst is None and (run.counts or any(name.startswith("symplectic_") for name in run.series)):
        unseen += ["No audit was written, so the steps were not compared with the true potential."]
    if any(grave for grave, _ in concerns):
        opening = "do not trust this run."
    elif concerns:
        opening = "use this run with care."
    elif worst is None and not knows_drift:
        opening = "these outputs are too few to judge the run."
    else:
        opening = "no sign of trouble."
        if worst is not None:
            opening += f" The audits found errors of at most {worst:.1%}."
    sentences = [text for _, text in sorted(concerns, key=lambda concern: not concern[0])]
    mends = [f"Mend {number}: {mend}." for number, mend in enumerate(run.mends, start=1)]
    paragraphs = [*mends, " ".join([f"Verdict: {opening}", *sentences, *unseen])]
    return "\n".join(textwrap.fill(text, 100, break_on_hyphens=False) for text in paragraphs)


def _log(summary: Summary) -> Iterator[_Concern]:
    def gist(message: str) -> str:
        return re.split(r"; |\. | \(\S+:\d+\)", re.sub(r"^ERROR[^:]*: ", "", message))[0].rstrip(
            "."
        )

    messages = summary.run.messages
    if messages.error:
        yield True, f"It ended with an error: {gist(messages.error)}."
    # A warning returns with other numbers.
    kinds = {re.sub(r"[-+\d.e]*\d", "", gist(text)): gist(text) for text in messages.warnings[::-1]}
    for text in reversed(kinds.values()):
        yield False, f"Its log warns: {text}."


def _differences(summary: Summary, reference: Summary) -> Iterator[_Concern]:
    sizes = {"potential": limits.ENERGY_BIAS / 1000, "pressure": limits.PRESSURE_BIAS}
    for label, own in summary.rows.items():
        other, kind = reference.rows.get(label), label.split()[0]
        if label.endswith(BIAS) or not (isinstance(own, Estimate) and isinstance(other, Estimate)):
            continue
        harmless = sizes.get(kind, limits.REFERENCE_SHARES.get(kind, np.inf) * abs(other.value))
        gap, error = abs(own.value - other.value), np.hypot(own.error, other.error)
        if gap > harmless and gap > limits.SIGNIFICANT_OF_MANY * error:
            yield False, f"Its {label} is {own}, but {other} in the reference."


def _drift(summary: Summary) -> Estimate | None:
    drift = summary.rows.get(DRIFT)
    return drift if isinstance(drift, Estimate) and np.isfinite(drift.error) else None


def _not_finite(summary: Summary) -> Iterator[_Concern]:
    series = summary.run.series
    watched = [
        name for name in ("conserved", "potential", "temperature", "volume") if name in series
    ]
    if broken := [name for name in watched if not np.isfinite(series[name][1]).all()]:
        yield True, f"Its {broken[0]} became NaN or infinite."


def _harmless_drift(run: Run, kelvin: float) -> float:
    """Return it in meV/atom/ps. Beads move at their number times the run's temperature."""
    if not run.has_damped_modes:
        return limits.drift_limit(run.beads * kelvin)
    heat = limits.HARMLESS_PILE_HEAT * KB * run.beads * kelvin
    picoseconds = HBAR / (1000 * KB * kelvin)
    return 1000 * heat / picoseconds


def _energy(summary: Summary) -> Iterator[_Concern]:
    series = summary.run.series
    if "conserved" in series and "temperature" in series and summary.atoms:
        change = 1000 * np.ptp(series["conserved"][1]) / summary.atoms
        kelvin = series["temperature"][1]
        early = max(kelvin[: len(kelvin) // 4 + 1].mean(), 1.0)
        # Over nanoseconds, a thermostat carries off far more than kT of a harmless drift.
        slow = change < _harmless_drift(summary.run, early) * np.ptp(series["conserved"][0])
        carried_off = slow and kelvin[-len(kelvin) // 4 :].mean() < _STEADY * early
        thermal = 1000 * KB * early * summary.run.beads
        if change > limits.RUNAWAY_HEATING * thermal and not carried_off:
            yield True, f"The conserved quantity has run away, by {change:.3g} meV per atom."
            return
    drift, harmless = _drift(summary), limits.HARMLESS_DRIFT
    if "temperature" in series:
        harmless = max(harmless, _harmless_drift(summary.run, series["temperature"][1].mean()))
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
            f"{audits.errors.max():.1%}. Add such states to it with mend."
        )
        yield bool(poor.mean() >= 0.5), text
    elif missed := int(run.counts.get("poor_audits", 0)):
        made = int(run.counts.get("audits", missed))
        yield 2 * missed >= made, f"In {missed} of {made} audits, the error was above the limit."
    if novelty is not None and (high := novelty[1] > NOVELTY_LIMIT).mean() >= limits.NOVEL_SHARE:
        when = f"For {high.mean():.0%} of the run, first at {novelty[0][high][0]:.4g} ps,"
        yield False, f"{when} the state was unlike those that the model was trained on."
    elif (novel := run.counts.get("novel_steps", 0)) > limits.NOVEL_SHARE * run.counts.get(
        "gaps", 0
    ):
        yield False, f"In {novel:.0f} steps, the state was unlike those of the model's training."
    taken, failures = self_checks.fallbacks(run) or 0, summary.rows.get(FAILURES, 0)
    if taken:
        yield False, f"The true potential had to take {taken} of the steps."
    if isinstance(failures, int) and failures > taken:
        yield False, f"The solve failed in {failures - taken} of the steps."
