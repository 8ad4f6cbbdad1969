"""The settings of ``learn``, and where it keeps its work."""

import math
from dataclasses import dataclass
from pathlib import Path

from ipi_symplectic.analysis.limits import HARMLESS_DRIFT, drift_limit
from ipi_symplectic.errors import InputError
from ipi_symplectic.models.architecture import KINDS
from ipi_symplectic.monitor.audit import FIT_ERROR
from ipi_symplectic.step import MOST_BEADS

#: With fewer calls, the first data and the proof cannot both be paid for.
FEWEST_CALLS = 400
DEFAULT_CALLS = 10_000
#: A proof with beads takes this many true energies, and this many long steps with the potential.
RING_SAMPLES, RING_STEPS = 16, 6
#: For each bead, those make this many calls: six in each step, and two for the estimators.
RING_CALLS = RING_SAMPLES + 6 * RING_STEPS + 2
_HOTTEST = 1e5


def ring_calls(beads: int) -> int:
    """Return the calls that the beads add to a proof."""
    return RING_CALLS * beads if beads > 1 else 0


def folder_of(model: Path) -> Path:
    """Return the folder that belongs to a model file."""
    return model.with_name(f"{model.name.removesuffix('.safetensors')}.learn")


@dataclass(frozen=True)
class LearnOptions:
    """What is asked of ``learn``.

    :param temperatures: in K; by default those of ``start`` and ``data``.
    :param timestep: in fs; by default that of ``start`` or ``data``, or else it is chosen.
    :param volumes: factors on the volume of each periodic structure.
    :param time_limit: in seconds, for this call; a later call goes on from where it stopped.
    :param max_calls: of the potential, in all calls together.
    :param max_drift: in meV/atom/ps at 300 K.
    :param max_error: of Δp on fresh states, as a share.
    :param start: a built-in model to go on from.
    :param data: data sets to learn from as well.
    :param jobs: processes for the potential, and threads for runs with the model.
    :param device: of the potential and the model; ``auto`` gives a GPU to the potential alone.
    :param force: replace files that ``learn`` did not make, or made for another request.
    :param kind: of model; ``auto`` is that of ``start`` or of the folder, or else the fastest.
    :param long_range: whether the model gets charges: ``on``, ``off``, or ``auto`` if they show.
    :param beads: of the ring polymers that it must step; by default those of ``start``, or else 1.
    """

    temperatures: tuple[float, ...] = ()
    timestep: float | None = None
    volumes: tuple[float, ...] = (0.96, 1.0, 1.04)
    time_limit: float = math.inf
    max_calls: int = DEFAULT_CALLS
    max_drift: float = HARMLESS_DRIFT
    max_error: float = FIT_ERROR
    start: str | None = None
    data: tuple[Path, ...] = ()
    seed: int = 0
    jobs: int = 1
    device: str = "auto"
    backend: str = "auto"
    force: bool = False
    kind: str = "auto"
    long_range: str = "auto"
    beads: int | None = None

    def __post_init__(self) -> None:
        if not all(0 < kelvin <= _HOTTEST for kelvin in self.temperatures):
            raise InputError(
                f"--temperatures must be above 0 and at most {_HOTTEST:g} K, got "
                f"{list(self.temperatures)}"
            )
        if not self.volumes or not all(0.5 <= volume <= 2 for volume in self.volumes):
            raise InputError(f"--volumes are factors from 0.5 to 2, got {list(self.volumes)}")
        for name in ("timestep", "max_drift"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise InputError(f"--{name.replace('_', '-')} must be above zero, got {value}")
        if not self.time_limit > 0:
            raise InputError(f"--time-limit must be above zero, got {self.time_limit}")
        if not 0 < self.max_error < 1:
            raise InputError(f"--max-error must be a share such as 0.05, got {self.max_error}")
        if self.max_calls < FEWEST_CALLS:
            raise InputError(f"--max-calls must be at least {FEWEST_CALLS}, got {self.max_calls}")
        if self.kind not in ("auto", *KINDS):
            raise InputError(f"--kind must be auto, explicit or implicit, got {self.kind!r}")
        if self.long_range not in ("auto", "on", "off"):
            raise InputError(f"--long-range must be auto, on or off, got {self.long_range!r}")
        if self.beads is not None and not 1 <= self.beads <= MOST_BEADS:
            raise InputError(f"--beads must be from 1 to {MOST_BEADS}, got {self.beads}")
        if self.seed < 0:
            raise InputError(f"--seed must be 0 or more, got {self.seed}")

    def drift_limit(self, temperature: float) -> float:
        """Return the limit in meV/atom/ps at a temperature in K."""
        return drift_limit(temperature, self.max_drift)
