"""The built-in generating function: S³(p̄, q̄) = h·Σ p̄²/2m + h·U, with U = Σᵢ εᵢ."""

import torch
from torch import Tensor, nn

from ipi_symplectic.models.graph import Graph
from ipi_symplectic.models.layers import Environment, Perceptron


class ActionNetwork(nn.Module):
    """U in eV, as a function of the pair vectors and of u = h·p̄/m. It is even in u."""

    energy_scale: Tensor

    def __init__(self, environment: Environment, species: int, width: int, gain: float) -> None:
        super().__init__()
        self.environment = environment
        self.readout = Perceptron(species, environment.size, width, 1, gain)
        self.register_buffer("energy_scale", torch.tensor(0.1))

    def energies(self, graph: Graph, velocities: Tensor) -> Tensor:
        """Return εᵢ, (N,) in eV, for velocities u, (3, N) in Å."""
        invariants, _ = self.environment(graph, velocities)
        return self.energy_scale * self.readout(invariants, graph.species)[:, 0]

    def forward(
        self, graph: Graph, displacements: Tensor, velocities: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the derivatives of U once the atoms of ``graph`` are displaced by (3, N) in Å.

        They are ∂U/∂q̄ and ∂U/∂u, (3, N) in eV/Å, and each atom's share of −∂U/∂ε under
        q → (1 + ε)q, p → (1 + ε)⁻ᵀp, (3, 3, N) in eV.
        """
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
        # The displacements' share is summed over atoms, which is cheaper than over pairs.
        virial = by_velocity[:, None] * velocities.detach()
        virial = virial - by_position[:, None] * displacements.detach()
        virial = virial - (by_pair[:, None] * graph.vectors).sum((3, 4))
        return by_position, by_velocity, virial
