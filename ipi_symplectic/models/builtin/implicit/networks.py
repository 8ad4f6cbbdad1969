"""The networks of one built-in model."""

from torch import nn

from ipi_symplectic.models.architecture import Architecture
from ipi_symplectic.models.builtin.environment import Environment
from ipi_symplectic.models.builtin.implicit.action import ActionNetwork
from ipi_symplectic.models.builtin.implicit.corrector import GatedCorrector, GradientCorrector
from ipi_symplectic.models.builtin.implicit.messages import MessageEnvironment
from ipi_symplectic.models.builtin.implicit.path import PathEnvironment
from ipi_symplectic.models.builtin.implicit.predictor import Predictor

#: By the number of layers, S³'s environment and the gain of its perceptron. Materials that need two
#: layers also need more of its non-linearity.
_LAYERS = {1: (PathEnvironment, 0.1), 2: (MessageEnvironment, 0.5)}


class Networks(nn.Module):
    """The S³ network and the two parts of the direct model."""

    def __init__(self, species: int, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        radial, cutoff, width = architecture.radial, architecture.cutoff, architecture.width
        kind, gain = _LAYERS[architecture.layers]
        self.action = ActionNetwork(kind(species, radial, cutoff, width), species, width, gain)
        self.predictor = Predictor(species, architecture.spring_cutoff)
        narrow = width // 2
        corrector = GatedCorrector if architecture.corrector == "gated" else GradientCorrector
        self.corrector = corrector(Environment(species, radial, cutoff, narrow), species, narrow)
