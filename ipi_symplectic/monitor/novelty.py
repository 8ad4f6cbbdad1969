"""Whether the model has seen states like these, told by the gap that comes free with each step.

An implicit model's gap is the distance of its guess from its solution. The direct network learned
that solution on the training states alone, and elsewhere the two networks extrapolate in different
ways. An explicit model measures a gap of its own.
"""

import math

import numpy as np

from ipi_symplectic import blas
from ipi_symplectic.monitor.ranges import BEADS, RANGE_STRIDE
from ipi_symplectic.monitor.tally import Tally
from ipi_symplectic.step import REFERENCE_ENERGY, StepRequest, StepResult

#: Between the shipped models' highest value in range and lowest outside: benchmarks/novelty.py.
NOVELTY_LIMIT = 1.6
#: The same for single atoms: sound runs reach 1.5, and a vacancy in hot copper has 2.3.
ATOM_NOVELTY_LIMIT = 2.0
#: So many atoms must be above it together, as the neighbours of any defect are.
FEW_ATOMS = 4
#: One step counts for no more than this in an atom's mean, nor for less than its inverse.
WIDEST_RATIO = 100.0
#: A novelty lasts once it has been high for this many more of the model's steps than it has not.
LASTING_STEPS = 100
#: A running mean spans about this many values.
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


class Novelty:
    """Follows the gaps of one system, as running means.

    The means are geometric, so that one wild step does not pass for a new state.

    :ivar of_whole: whether the novelty of the whole system has stayed high.
    :ivar atoms: the indices of the atoms whose own novelty has, the strangest first.
    :ivar of_beads: whether the model was not proven for the run's ring polymer.
    """

    def __init__(self, tally: Tally) -> None:
        self._tally = tally
        self.of_whole, self.of_beads, self.atoms = False, False, np.empty(0, int)
        self._logarithms: np.ndarray | float = 0.0
        self._samples = self._steps = 0

    @property
    def is_high(self) -> bool:
        """Whether the whole system is novel, or a part of it."""
        return self.of_whole or self.of_beads or len(self.atoms) > 0

    @property
    def has_lasted(self) -> bool:
        """Whether the run has stayed in states that the model has not learned."""
        return self.is_high and self._tally.lasting >= LASTING_STEPS

    def wants_gaps(self, repeat: int) -> bool:
        """Say whether the next step is to measure each atom's gap."""
        return self._steps % math.ceil(RANGE_STRIDE / repeat) == 0

    def follow(self, request: StepRequest, result: StepResult) -> None:
        """Add a step."""
        tally, gap, trained = self._tally, result.gap, result.baseline.gap
        self._steps += 1
        self.of_beads = BEADS in result.outside
        if not 0 < gap < math.inf:
            return
        tally.gaps += 1
        if tally.gaps <= FIRST_STEPS:
            tally.first_gap = _blend(tally.first_gap, gap, 1 / tally.gaps)
        ratio = gap / (trained or tally.first_gap or gap)
        tally.novelty = _blend(tally.novelty, ratio, 1 / min(tally.gaps, NOVELTY_STEPS))
        settled = tally.gaps >= (SETTLED_STEPS if trained else FIRST_STEPS)
        self.of_whole = settled and tally.novelty > NOVELTY_LIMIT
        if trained and result.gaps is not None:
            self._follow_atoms(request, result.gaps / trained)
        tally.novel_steps += self.is_high
        # A change from the start of a run does not show that the model lacks the new states.
        change = request.repeat if self.is_high and (trained or self.of_beads) else -request.repeat
        tally.lasting = min(max(tally.lasting + change, 0), LASTING_STEPS)

    def findings(self, result: StepResult) -> dict[str, str]:
        """Return what is novel in words, by its subject."""
        tally, meaning = self._tally, "new to the model and its steps may be wrong"
        if self.of_beads:
            return {f"the {BEADS}": result.outside[BEADS]}
        if self.of_whole:
            usual = "in training" if result.baseline.gap else "at the start of the run"
            return {
                "the novelty": f"the novelty has stayed high: it is {tally.novelty:.1f} times what "
                f"it was {usual}, so these states are {meaning}"
            }
        if len(self.atoms):
            return {
                "novel atoms": f"the novelty of a few atoms has stayed high: it is above "
                f"{ATOM_NOVELTY_LIMIT:g} for {len(self.atoms)}, such as atom {self.atoms[0]} "
                f"(counted from 0), so their surroundings are {meaning}"
            }
        return {}

    def _follow_atoms(self, request: StepRequest, ratios: np.ndarray) -> None:
        """An atom is compared with training, or with the rest of its element if that is higher."""
        ratios = ratios.reshape(request.beads, -1).mean(axis=0)
        numbers, free = np.asarray(request.numbers)[: len(ratios)], request.free
        moves = np.ones(len(ratios), bool) if free is None else free[: len(ratios)].any(axis=1)
        logarithms = np.log(np.clip(ratios, 1 / WIDEST_RATIO, WIDEST_RATIO)) * moves
        means = np.bincount(numbers, logarithms) / np.maximum(np.bincount(numbers, moves), 1)
        logarithms -= np.maximum(means, 0)[numbers]
        self._samples += 1
        self._logarithms += (logarithms - self._logarithms) / min(self._samples, NOVELTY_STEPS)
        if self._samples < SETTLED_STEPS or len(ratios) < FEW_ATOMS:
            return
        lasting = np.asarray(self._logarithms)
        self._tally.atom_novelty = math.exp(np.partition(lasting, -FEW_ATOMS)[-FEW_ATOMS])
        novel = np.flatnonzero(lasting > math.log(ATOM_NOVELTY_LIMIT))
        self.atoms = novel[np.argsort(-lasting[novel])] if len(novel) >= FEW_ATOMS else novel[:0]


def _blend(mean: float, value: float, share: float) -> float:
    return mean ** (1 - share) * value**share if mean else value
