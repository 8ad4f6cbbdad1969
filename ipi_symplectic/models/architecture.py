"""The numbers that fix the shapes of a built-in model's networks, on either back end."""

import math
from dataclasses import dataclass

from ipi_symplectic.errors import InputError

#: The position of a kind here is its number in the C header.
KINDS = ("implicit", "explicit")


@dataclass(frozen=True)
class Architecture:
    """The size of the networks.

    :param cutoff: of the networks, in Å.
    :param spring_cutoff: of the pair forces in Å: those of the predictor, or of the pair kicks.
    :param radial: the number of radial functions.
    :param width: of the hidden layers of S³; the direct model's are half as wide.
    :param layers: of S³, 1 or 2.
    :param corrector: the direct model's kind, ``gated`` or ``gradient``.
    :param kind: ``implicit``, or ``explicit``, which has one layer and no corrector.
    """

    cutoff: float
    spring_cutoff: float
    radial: int
    width: int
    layers: int = 1
    corrector: str = "gated"
    kind: str = "implicit"

    def __post_init__(self) -> None:
        if not (0 < self.spring_cutoff <= self.cutoff <= 20 and math.isfinite(self.cutoff)):
            raise InputError(f"the cut-off must be above 0 and at most 20 Å, got {self.cutoff}")
        if not 4 <= self.radial <= 64:
            raise InputError(f"there must be 4 to 64 radial functions, got {self.radial}")
        if not 32 <= self.width <= 1024 or self.width % 32:
            raise InputError(f"the width must be a multiple of 32 up to 1024, got {self.width}")
        if self.layers not in (1, 2):
            raise InputError(f"there must be 1 or 2 layers, got {self.layers}")
        if self.kind not in KINDS:
            raise InputError(f"the kind must be implicit or explicit, got {self.kind!r}")
        if self.corrector not in ("gated", "gradient"):
            raise InputError(f"the corrector must be gated or gradient, got {self.corrector!r}")
