"""Whether the runs of a proof went where the model has not learned, told by its own gap."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ipi_symplectic.analysis import limits
from ipi_symplectic.analysis.statistics import Estimate
from ipi_symplectic.monitor.novelty import NOVELTY_LIMIT

#: The steps over which the gap is averaged, so that a collision does not pass for a new state.
WINDOW = 50
#: Fewer novel windows than this are no stay.
_FEWEST_WINDOWS = 3
#: A run has states of two sorts if its low and high gaps differ by this factor.
_TWO_SORTS = 1.25


@dataclass(frozen=True)
class Novelty:
    """What the gaps of some runs show.

    :param share: of the time that they stayed in states unlike the labels.
    :param jump: of the true energy on the way into their less familiar states, in kT.
    """

    share: float = 0.0
    jump: Estimate = Estimate(0.0, 0.0)

    @property
    def stayed(self) -> bool:
        """Whether they spent too long in states that were never learned."""
        return self.share > limits.PROOF_NOVEL_SHARE

    @property
    def jumped(self) -> bool:
        """Whether the model has the energy of some states wrong, and so their population."""
        return abs(self.jump.value) > max(limits.ENERGY_JUMP, limits.SIGNIFICANT * self.jump.error)


def lasting_gaps(gaps: np.ndarray) -> np.ndarray:
    """Return the geometric mean over the window around each step."""
    logs, window = np.log(np.maximum(gaps, 1e-12)), np.ones(min(WINDOW, len(gaps)))
    return np.exp(np.convolve(logs, window, "same") / np.convolve(logs**0, window, "same"))


def judge_novelty(
    ratios: Sequence[np.ndarray], sampled: Sequence[np.ndarray], energies: Sequence[np.ndarray]
) -> Novelty:
    """Take, for each run, its lasting gaps over the gap of the labels.

    :param sampled: those of them at which the true ``energies``, in kT, were computed.
    """
    every = np.concatenate(ratios)
    novel = np.count_nonzero(every > NOVELTY_LIMIT)
    share = novel / len(every) if novel >= _FEWEST_WINDOWS * WINDOW else 0.0
    low, high = np.quantile(every, [0.02, 0.98])
    if high < _TWO_SORTS * low or not energies:
        return Novelty(share)
    # Differences between neighbouring samples are free of the drift and of its random walk.
    entered = np.concatenate(
        [np.diff(np.where(own > math.sqrt(low * high), 1, 0)) for own in sampled]
    )
    changes = np.concatenate([np.diff(own) for own in energies])
    entered, changes = entered[np.isfinite(changes)], changes[np.isfinite(changes)]
    passages = np.count_nonzero(entered)
    if not passages or len(changes) < 8:
        return Novelty(share)
    jump = float(entered @ changes / passages)
    noise = np.sqrt(np.mean((changes - jump * entered) ** 2))
    return Novelty(share, Estimate(jump, float(noise / math.sqrt(passages))))
