"""The numbers that fix the shapes of a built-in model's networks, on either back end."""

import math
from dataclasses import dataclass

from ipi_symplectic.errors import InputError


@dataclass(frozen=True)
class Architecture:
    """The size of the networks.

    :param cutoff: of S³ and of the direct model, in Å.
    :param spring_cutoff: of the direct model's predictor and of the preconditioner, in Å.
    :param radial: the number of radial functions.
    :param width: of the hidden layers of S³; the direct model's are half as wide.
    :param layers: of S³, 1 or 2.
    :param corrector: the direct model's kind, ``gated`` or ``gradient``.
    """

    cutoff: float
    spring_cutoff: float
    radial: int
    width: int
    layers: int = 1
    corrector: str = "gated"

    def __post_init__(self) -> None:
        if not (0 < self.spring_cutoff <= self.cutoff <= 20 and math.isfinite(self.cutoff)):
            raise InputError(f"the cut-off must be above 0 and at most 20 Å, got {self.cutoff}")
        if not 4 <= self.radial <= 64:
            raise InputError(f"there must be 4 to 64 radial functions, got {self.radial}")
        if not 32 <= self.width <= 1024 or self.width % 32:
            raise InputError(f"the width must be a multiple of 32 up to 1024, got {self.width}")
        if self.layers not in (1, 2):
            raise InputError(f"there must be 1 or 2 layers, got {self.layers}")
        if self.corrector not in ("gated", "gradient"):
            raise InputError(f"the corrector must be gated or gradient, got {self.corrector!r}")
