"""A network of atomic energies, whose derivatives move the atoms."""

import torch
from torch import Tensor, nn

from ipi_symplectic.models.builtin.dense import Perceptron
from ipi_symplectic.models.builtin.environment import Environment
from ipi_symplectic.models.builtin.graph import Graph


class EnergyNetwork(nn.Module):
    """A sum of atomic energies that depend on the pair vectors and, evenly, on u = h·p/m."""

    def __init__(self, environment: Environment, species: int, width: int, gain: float) -> None:
        super().__init__()
        self.environment = environment
        self.readout = Perceptron(species, environment.size, width, 1, gain)

    def unit(self) -> Tensor:
        """Return the energy in eV that a readout of 1 stands for."""
        raise NotImplementedError

    def energies(self, graph: Graph, velocities: Tensor) -> Tensor:
        """Return εᵢ, (N,) in eV, for velocities u, (3, N) in Å."""
        invariants, _ = self.environment(graph, velocities)
        return self.unit() * self.readout(invariants, graph.species)[:, 0]

    def backpropagate(
        self, graph: Graph, displacements: Tensor, velocities: Tensor, strain: bool
    ) -> tuple[Tensor, ...]:
        """Return :meth:`Graph.derivatives` by automatic differentiation."""
        training = any(parameter.requires_grad for parameter in self.parameters())
        with torch.enable_grad():
            displacements = displacements.detach().requires_grad_()
            velocities = velocities.detach().requires_grad_()
            moved = graph.moved(displacements)
            by_position, by_velocity, by_pair = torch.autograd.grad(
                self.energies(moved, velocities).sum(),
                (displacements, velocities, moved.vectors),
                create_graph=training,
            )
        by_strain = (by_pair[:, None] * graph.vectors).sum((3, 4)) if strain else by_pair
        return by_position, by_velocity, by_strain
