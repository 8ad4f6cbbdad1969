"""The settings of ``train``."""

import math
from dataclasses import dataclass

from ipi_symplectic.errors import InputError
from ipi_symplectic.models.architecture import KINDS


@dataclass(frozen=True)
class TrainingOptions:
    """The settings of ``train``; ``None`` asks for the default.

    :param timestep: in fs, if not the one that the data was made for.
    :param time_limit: in seconds.
    :param weight_decay: keeps S³ smooth. Without it the errors are lower, but the drift higher.
    :param drift_weight: of the errors that heat a run; see :func:`losses.fast_work`.
    :param validation: the share of the trajectories that is held out.
    :param spacing: of the radial functions in log r; without it, ``radial`` of them span the data.
    :param start: a built-in model to fine-tune.
    :param kind: ``explicit``, ``implicit``, or ``auto`` for that of ``start``, and else implicit.
    :param charges: in e by symbol, for the forces beyond the cut-off.
    """

    timestep: float | None = None
    steps: int | None = None
    time_limit: float | None = None
    loss: str = "mae"
    learning_rate: float | None = None
    weight_decay: float = 0.15
    virial_weight: float = 1.0
    drift_weight: float | None = None
    batch_atoms: int = 200
    validation: float = 0.1
    cutoff: float | None = None
    radial: int | None = None
    spacing: float | None = None
    width: int | None = None
    layers: int | None = None
    corrector: str | None = None
    start: str | None = None
    seed: int = 0
    kind: str = "auto"
    charges: dict[str, float] | None = None

    def __post_init__(self) -> None:
        for name in ("timestep", "time_limit", "learning_rate", "cutoff", "spacing"):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"--{name.replace('_', '-')} must be above zero, got {value}")
        if not 0 < self.validation <= 0.5:
            raise InputError(f"--validation must be above 0 and at most 0.5, got {self.validation}")
        for name, most in {"weight_decay": 10, "virial_weight": 1000, "drift_weight": 1000}.items():
            if not 0 <= (value := getattr(self, name) or 0) <= most:
                raise InputError(f"--{name.replace('_', '-')} must be 0 to {most}, got {value}")
        if not all(map(math.isfinite, (self.charges or {}).values())):
            raise InputError(f"--charges must be finite, got {self.charges}")
        if self.seed < 0:
            raise InputError(f"--seed must be 0 or more, got {self.seed}")
        if self.kind not in ("auto", *KINDS):
            raise InputError(f"--kind must be auto, explicit or implicit, got {self.kind!r}")
        if self.kind == "explicit" and (self.corrector or self.layers not in (None, 1)):
            raise InputError(
                "an explicit model has one layer and no corrector; drop --layers and --corrector"
            )
        shape = ("cutoff", "radial", "spacing", "width", "layers", "corrector", "charges")
        given = [f"--{name}" for name in shape if getattr(self, name) is not None]
        if self.start is not None and given:
            raise InputError(f"--from keeps that model's shape; drop {' and '.join(given)}")
