"""The second half of the built-in direct model: the residual that the predictor leaves."""

import torch
from torch import Tensor, nn

from ipi_symplectic.models.builtin.dense import Perceptron
from ipi_symplectic.models.builtin.energy import EnergyNetwork
from ipi_symplectic.models.builtin.environment import Environment
from ipi_symplectic.models.builtin.graph import Graph

# Stored weights depend on each of these numbers.
#: The gates start slightly open, so that the vector moments get a gradient from the first step.
GATE_BIAS = 0.1
#: The residual of the positions is smaller than that of the momenta by about this factor.
POSITION_SHARE = 0.3
#: This length in Å times ``force_scale`` gives the corrector's energy about the scale of S³'s.
_ENERGY_LENGTH = 3.0
#: The gain of that energy's perceptron; unlike S³, a guess need not be smooth.
_READOUT_GAIN = 0.5
#: A sound correction of one atom stays below this many ``force_scale``, which is a hundredth of
#: the typical force in the training data.
LARGEST_FORCE = 200.0


def bounded(forces: Tensor, force_scale: Tensor) -> Tensor:
    """Fade out the corrections, (2, 3, N) in eV/Å, of atoms for which a corrector has exploded.

    Its output is a polynomial of high degree, which can be huge in a state unlike any in its data.
    Such an atom is better left with the pair forces alone. Training sees the plain output.
    """
    excess = forces.square().sum((0, 1)) / (LARGEST_FORCE * force_scale).square()
    return forces / excess.clamp(min=1)


class GatedCorrector(nn.Module):
    """Predicts the residual without a gradient, by scaling each atom's vector moments."""

    force_scale: Tensor

    def __init__(self, environment: Environment, species: int, width: int) -> None:
        super().__init__()
        self.environment = environment
        self.sizes = [2 * group.channels for group in environment.groups[1:3]]
        self.gates = Perceptron(species, environment.size, width, sum(self.sizes), gain=1.0)
        self.register_buffer("force_scale", torch.tensor(0.01))

    def forward(self, graph: Graph, velocities: Tensor) -> Tensor:
        """Return the residual over the mobility, (2, 3, N) in eV/Å, at the predicted midpoint."""
        invariants, mixed = self.environment(graph, velocities)
        gates = GATE_BIAS + self.gates(invariants, graph.species)
        even, odd = gates[:, None].split(self.sizes, -1)
        vectors = [POSITION_SHARE * (odd * mixed[2]).sum(-1), (even * mixed[1]).sum(-1)]
        return self.force_scale * torch.stack(vectors).transpose(1, 2)


class GradientCorrector(EnergyNetwork):
    """Predicts the same residual as the gradient of an energy, which needs a backward pass.

    Where bonds have directions, pair forces leave much, and part of that comes from the
    neighbours' surroundings. A gradient sees those.
    """

    force_scale: Tensor

    def __init__(self, environment: Environment, species: int, width: int) -> None:
        super().__init__(environment, species, width, _READOUT_GAIN)
        self.register_buffer("force_scale", torch.tensor(0.01))

    def unit(self) -> Tensor:
        return _ENERGY_LENGTH * self.force_scale

    def forward(self, graph: Graph, velocities: Tensor) -> Tensor:
        """Return what :class:`GatedCorrector` does."""
        at_rest = torch.zeros_like(velocities)
        by_position, by_velocity, _ = graph.derivatives(self, at_rest, velocities)
        return torch.stack([by_velocity, -by_position])
