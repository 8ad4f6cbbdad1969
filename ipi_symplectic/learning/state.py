"""All that ``learn`` knows, as plain data. The policy reads it, and each action adds to it.

The labels are in the folder's two data sets. Models and frames are in files, which it names.
Times are in fs, and errors are shares of Δp.
"""

import math
from dataclasses import dataclass, field

from ipi_symplectic.analysis.statistics import Estimate
from ipi_symplectic.learning.bias import Bias
from ipi_symplectic.learning.novelty import Novelty

FIRST_DRIFT_WEIGHT = 2.0


@dataclass(frozen=True)
class Survey:
    """What the first calls have shown of the material.

    :param period: the fastest.
    :param given_period: that of the first structure as it was given. Speeds are set against Verlet
        steps that suit it, since it is longer than a hot state's, and so flatters us less.
    :param alloyed: groups of elements whose atoms may take one another's places.
    :param charges: of the elements in e, if the model is to have any.
    """

    period: float
    given_period: float
    small_step: float
    alloyed: list[list[int]]
    call_seconds: float
    charges: list[float] | None = None


@dataclass(frozen=True)
class Plan:
    """What to fit.

    :param drift_weight: of the drift in the loss.
    :param smooth: whether the fit gives up some accuracy for a lower drift.
    :param size: how often the network has been replaced by a larger one.
    :param thorough: whether this network gets a long fit, or has had one.
    """

    substeps: int
    drift_weight: float = FIRST_DRIFT_WEIGHT
    smooth: bool = False
    size: int = 0
    thorough: bool = False


@dataclass(frozen=True)
class Measurement:
    """How a model does on labels that no fit sees.

    :param drift: estimated, in meV/atom/ps and scaled to 300 K; 0 if they are too short to tell.
    :param evaluations: of a network in a step.
    """

    error: float
    drift: float
    evaluations: float


@dataclass(frozen=True)
class Excursion:
    """What a model found in long, hot runs.

    :param new_basin: whether a run stayed unlike the labels even when it had cooled.
    :param bursts: the length in ps and the temperature in K of each hot part.
    """

    frames: str
    new_basin: bool
    hops: bool
    bursts: list[list[float]]


@dataclass(frozen=True)
class Barriers:
    """The logarithms of the factors by which a model's hops are off.

    :param population: of the more open side of a barrier, over that of the other.
    """

    hops: int
    rate: Estimate
    population: Estimate


@dataclass(frozen=True)
class Phase:
    """How much too high a model puts one structure against another, in kT for each atom."""

    name: str
    atoms: int
    error: Estimate


@dataclass(frozen=True)
class Trial:
    """What runs at constant energy have shown of one structure, at its highest temperature.

    :param width: in Å, of the cell in which fresh states of it were tested.
    :param drift: in meV/atom/ps.
    :param broken: whether a run ended with a failed step, or with its temperature running away.
    :param errors: of steps from its states; infinite where one failed.
    :param differences: from the potential's runs, each with the largest that chance explains.
    :param missing: what was not measured, since the potential failed.
    """

    structure: str
    temperature: float
    width: float
    picoseconds: float
    drift: Estimate
    broken: bool
    evaluations: float
    errors: list[float]
    differences: dict[str, tuple[float, float]] = field(default_factory=dict)
    novelty: Novelty = Novelty()
    bias: Bias = Bias()
    missing: list[str] = field(default_factory=list)
    barriers: Barriers | None = None


@dataclass(frozen=True)
class RingTrial:
    """What ring polymers have shown of one structure. What was not measured is NaN or empty.

    :param coldest: the temperature in K of the comparison with short steps.
    :param hottest: that of the run at constant energy.
    :param drift: in meV/atom/ps, of the energy of one bead, as i-PI's conserved quantity has it.
    :param kinetic: the error of each element's quantum kinetic energy, as a share.
    :param pairs: the difference of g(r), with the largest that chance explains.
    :param missing: whether the potential has failed too often.
    """

    structure: str
    beads: int
    coldest: float
    hottest: float
    broken: bool = False
    picoseconds: float = 0.0
    drift: Estimate = Estimate(math.nan, math.nan)
    kinetic: dict[str, Estimate] = field(default_factory=dict)
    pairs: tuple[float, float] = (0.0, 0.0)
    missing: bool = False


@dataclass(frozen=True)
class Proof:
    """All that was measured of the finished model of one round.

    :param frames: those in which its trials went wrong, or else ended.
    :param errors: of steps from fresh states at all temperatures.
    :param gap: its typical one on fresh states.
    :param step_seconds: of one of its steps, and ``call_seconds`` of the potential on those atoms.
    :param waves: the error of each long wave's frequency; ``None`` if the potential failed.
    """

    round: int
    model: str
    frames: str
    errors: list[float]
    gap: float
    trials: list[Trial]
    step_seconds: float
    call_seconds: float
    waves: dict[str, Estimate] | None = field(default_factory=dict)
    phases: list[Phase] = field(default_factory=list)
    rings: RingTrial | None = None

    @property
    def met_novelty(self) -> bool:
        """Whether a run showed that the labels lack states which the material visits."""
        return any(trial.novelty.stayed or trial.novelty.jumped for trial in self.trials)


@dataclass
class Round:
    """New labels, a model of all labels so far, and what is known of that. Round 0 is a rough one.

    :param calls: of the potential, that its labels may take; 0 if it needs none.
    :param afresh: whether those hold states that all earlier models lack.
    """

    plan: Plan
    calls: int = 0
    afresh: bool = False
    labelled: bool = False
    model: str | None = None
    measurement: Measurement | None = None
    excursion: Excursion | None = None


@dataclass
class Attempt:
    """The rounds and the proofs of one kind of model. All attempts share the labels.

    :param instead_of: the kind that was given up for this one, and why.
    :param again: how often all fits have been begun again with more time.
    :param starved_at: the time limit in seconds under which a fit ran out of time; 0 if none did.
    """

    kind: str
    instead_of: str = ""
    again: int = 0
    starved_at: float = 0.0
    rounds: list[Round] = field(default_factory=list)
    proofs: list[Proof] = field(default_factory=list)


@dataclass
class State:
    """The whole of it.

    :param kind: that the folder was begun for, or ``auto``.
    :param actions: the number that are done. Each names its files and labels by its own number.
    :param label_calls: that have gone into the labels of rounds after the rough ones.
    """

    kind: str
    actions: int = 0
    label_calls: int = 0
    survey: Survey | None = None
    attempts: list[Attempt] = field(default_factory=list)
