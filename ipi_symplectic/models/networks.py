"""The networks of one built-in model, and the numbers that fix their shapes."""

import math
from dataclasses import dataclass

from torch import nn

from ipi_symplectic.errors import InputError
from ipi_symplectic.models.action import ActionNetwork
from ipi_symplectic.models.direct import Corrector, Flight, GradientCorrector
from ipi_symplectic.models.layers import Environment, PathEnvironment
from ipi_symplectic.models.relay import RelayEnvironment

#: By the number of layers, S³'s environment and the gain of its perceptron. Materials that need two
#: layers also need more of its non-linearity.
_LAYERS = {1: (PathEnvironment, 0.1), 2: (RelayEnvironment, 0.5)}
_CORRECTORS: dict[str, type[Corrector | GradientCorrector]] = {
    "gated": Corrector,
    "gradient": GradientCorrector,
}


@dataclass(frozen=True)
class Architecture:
    """The size of the networks.

    :param cutoff: of S³ and of the direct model, in Å.
    :param spring_cutoff: of the direct model's flight and of the preconditioner, in Å.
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
        if self.layers not in _LAYERS:
            raise InputError(f"there must be 1 or 2 layers, got {self.layers}")
        if self.corrector not in _CORRECTORS:
            raise InputError(f"the corrector must be gated or gradient, got {self.corrector!r}")


class Networks(nn.Module):
    """The S³ network and the two parts of the direct model."""

    def __init__(self, species: int, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        radial, cutoff, width = architecture.radial, architecture.cutoff, architecture.width
        kind, gain = _LAYERS[architecture.layers]
        self.action = ActionNetwork(kind(species, radial, cutoff, width), species, width, gain)
        self.flight = Flight(species, architecture.spring_cutoff)
        narrow = width // 2
        self.corrector = _CORRECTORS[architecture.corrector](
            Environment(species, radial, cutoff, narrow), species, narrow
        )
