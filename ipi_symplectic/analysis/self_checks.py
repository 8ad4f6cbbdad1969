"""What a run recorded of its own checks: audits, novelty and fallbacks."""

from dataclasses import dataclass

import numpy as np

from ipi_symplectic.io.run import Run
from ipi_symplectic.monitor.audit import BEARABLE_ERROR
from ipi_symplectic.monitor.novelty import SETTLED_STEPS


@dataclass(frozen=True, eq=False)
class Audits:
    """The audits whose results were written; those between two lines of output are not seen.

    :param times: of the first line that shows each, in ps.
    :param errors: in Δp, as fractions.
    :param limit: the error above which the run warned.
    :param count: of all audits.
    """

    times: np.ndarray
    errors: np.ndarray
    limit: float
    count: int


def audits(run: Run) -> Audits | None:
    """Return the audits of a run; ``None`` if it wrote none."""
    if "symplectic_error" not in run.series:
        return None
    times, errors = run.series["symplectic_error"]
    # The error keeps its value from one audit to the next.
    new = (np.diff(errors, prepend=0) != 0) & (errors != 0)
    if not new.any():
        return None
    limit = _last(run, "symplectic_error_limit") or BEARABLE_ERROR
    return Audits(times[new], errors[new], limit, int(_last(run, "symplectic_audits") or new.sum()))


def novelty(run: Run) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the times in ps and the values at which the novelty was known."""
    times, values = run.series.get("symplectic_novelty", np.zeros((2, 0)))
    known = values > 0
    if "step" in run.series:
        known &= np.interp(times, *run.series["step"]) > SETTLED_STEPS
    return (times[known], values[known]) if known.any() else None


def fallbacks(run: Run) -> int | None:
    """Return the number of steps that the true potential took, if it was written."""
    return count(run, "fallbacks")


def count(run: Run, name: str) -> int | None:
    """Return a count of the run's checks, from its column or its checkpoint, whichever is later."""
    known = [n for n in (_last(run, f"symplectic_{name}"), run.counts.get(name)) if n is not None]
    return int(max(known)) if known else None


def odd_share(run: Run) -> float:
    """Return the share of the steps that failed or that the potential took; 0 if unknown."""
    counts = (count(run, name) or 0 for name in ("failures", "fallbacks"))
    return max(counts) / steps if (steps := _last(run, "step")) else 0.0


def _last(run: Run, name: str) -> float | None:
    return float(run.series[name][1][-1]) if name in run.series else None
