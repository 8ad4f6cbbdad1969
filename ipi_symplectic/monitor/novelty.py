"""Whether the model has seen states like these, told by the gap that comes free with each step.

An implicit model's gap is the distance of its guess from its solution. The direct network learned
that solution on the training states alone, and elsewhere the two networks extrapolate in different
ways. An explicit model measures a gap of its own.
"""

import math

import numpy as np

from ipi_symplectic import blas
from ipi_symplectic.monitor.tally import Tally
from ipi_symplectic.step import REFERENCE_ENERGY

#: Between the shipped models' highest value in range and lowest outside: benchmarks/novelty.py.
NOVELTY_LIMIT = 1.6
#: The running mean spans about this many steps.
NOVELTY_STEPS = 20
#: It counts once it holds this many.
SETTLED_STEPS = 10
#: A model file that does not record its gap is compared with this many first steps of the run.
FIRST_STEPS = 200
#: Atoms at rest have no Δp to be a share of: 1 % of the thermal momentum at 300 K, squared.
SMALLEST_SQUARE = 1e-4 * REFERENCE_ENERGY


def relative_error(estimate: np.ndarray, dp: np.ndarray, masses: np.ndarray) -> float:
    """Return |estimate − Δp| / |Δp| in the mass-weighted norm; momenta (n, 3), masses (n,)."""
    miss, weights = estimate - dp, masses[:, None]
    size = max(blas.dot(dp, dp / weights), SMALLEST_SQUARE * dp.size)
    return math.sqrt(blas.dot(miss, miss / weights) / size)


def follow_novelty(tally: Tally, gap: float, trained_gap: float) -> bool:
    """Add a step's gap to the running mean; say whether the novelty has stayed high.

    The mean is geometric, so that one wild step does not pass for a new state.

    :param trained_gap: the gap on held-out data; 0 if the model does not record it.
    """
    if not 0 < gap < math.inf:
        return False
    tally.gaps += 1
    if tally.gaps <= FIRST_STEPS:
        tally.first_gap = _blend(tally.first_gap, gap, 1 / tally.gaps)
    ratio = gap / (trained_gap or tally.first_gap or gap)
    tally.novelty = _blend(tally.novelty, ratio, 1 / min(tally.gaps, NOVELTY_STEPS))
    settled = tally.gaps >= (SETTLED_STEPS if trained_gap else FIRST_STEPS)
    high = settled and tally.novelty > NOVELTY_LIMIT
    if high:
        tally.novel_steps += 1
    return high


def _blend(mean: float, value: float, share: float) -> float:
    return mean ** (1 - share) * value**share if mean else value
