"""The network of the explicit step: a bounded energy of the positions alone."""

import torch
from torch import Tensor, nn

from ipi_symplectic.models.builtin.dense import SpeciesLinear
from ipi_symplectic.models.builtin.energy import EnergyNetwork
from ipi_symplectic.models.builtin.environment import Environment, Group, tensor_harmonics
from ipi_symplectic.models.builtin.graph import Graph

#: No atom's energy exceeds this many times ``energy_scale``, which is about a tenth of an eV. The
#: invariants are polynomials, so an unbounded network would overcome any repulsive core.
LARGEST_READOUT = 20.0
#: The gain of the perceptron's hidden layers. Stored weights depend on it.
READOUT_GAIN = 0.5


class StaticEnvironment(Environment):
    """An environment without the pair functions that hold velocities."""

    def layout(self, width: int) -> list[Group]:
        scalars, vectors, _, _, *harmonics = super().layout(width)
        return [scalars._replace(kinds=4), vectors._replace(kinds=3), *harmonics]

    def pair_functions(self, direction: Tensor, force: Tensor, velocity: Tensor) -> list[Tensor]:
        pull = (direction * force).sum(0, True)
        scalars = [torch.ones_like(pull), pull, pull * pull, force.square().sum(0, True)]
        return [*scalars, direction, force, pull * direction, *tensor_harmonics(direction)]


class Familiarity(nn.Module):
    """The Mahalanobis distance of an atom's invariants from those of its species in the data.

    :ivar limit: by species, the distance beyond which the model does not vouch for a step.
    """

    mean: Tensor
    limit: Tensor

    def __init__(self, species: int, size: int) -> None:
        super().__init__()
        self.whitening = SpeciesLinear(species, size, size).requires_grad_(False)
        self.register_buffer("mean", torch.zeros(species, size))
        self.register_buffer("limit", torch.full((species,), 1e30))

    def forward(self, invariants: Tensor, species: Tensor) -> Tensor:
        """Map (N, size) to distances (N,), whose mean square in the data is about 1."""
        centred = invariants - species @ self.mean
        return self.whitening(centred[:, None], species)[:, 0].square().sum(1).sqrt()


class KickNetwork(EnergyNetwork):
    """The smooth part of the energy that the pair forces leave, in eV."""

    energy_scale: Tensor

    def __init__(self, species: int, radial: int, cutoff: float, width: int) -> None:
        environment = StaticEnvironment(species, radial, cutoff, width)
        super().__init__(environment, species, width, READOUT_GAIN)
        self.register_buffer("energy_scale", torch.tensor(0.1))

    def energies(self, graph: Graph, velocities: Tensor) -> Tensor:
        return self.bounded(self.environment(graph, velocities)[0], graph.species)

    def bounded(self, invariants: Tensor, species: Tensor) -> Tensor:
        """Return the atoms' energies, (N,) in eV."""
        readout = self.readout(invariants, species)[:, 0]
        return self.energy_scale * readout * (1 + (readout / LARGEST_READOUT).square()).rsqrt()

    def forward(self, graph: Graph, displacements: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the forces (3, N), each atom's virial (3, 3, N) and its invariants (N, size)."""
        with torch.enable_grad():
            displacements = displacements.detach().requires_grad_()
            moved = graph.moved(displacements)
            invariants, _ = self.environment(moved, torch.zeros_like(displacements))
            energy = self.bounded(invariants, graph.species).sum()
            by_position, by_pair = torch.autograd.grad(energy, (displacements, moved.vectors))
        virial = -(by_pair[:, None] * moved.vectors.detach()).sum((3, 4))
        return -by_position, virial, invariants.detach()
