"""The built-in generating function: S³(p̄, q̄) = h·Σ p̄²/2m + h·U, with U = Σᵢ εᵢ."""

import torch
from torch import Tensor

from ipi_symplectic.models.builtin.energy import EnergyNetwork
from ipi_symplectic.models.builtin.environment import Environment
from ipi_symplectic.models.builtin.graph import Graph


class ActionNetwork(EnergyNetwork):
    """The learned part U of S³, in eV."""

    energy_scale: Tensor

    def __init__(self, environment: Environment, species: int, width: int, gain: float) -> None:
        super().__init__(environment, species, width, gain)
        self.register_buffer("energy_scale", torch.tensor(0.1))

    def unit(self) -> Tensor:
        return self.energy_scale

    def forward(
        self, graph: Graph, displacements: Tensor, velocities: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the derivatives of U once the atoms of ``graph`` are displaced by (3, N) in Å.

        They are ∂U/∂q̄ and ∂U/∂u, (3, N) in eV/Å, and each atom's share of −∂U/∂ε under
        q → (1 + ε)q, p → (1 + ε)⁻ᵀp, (3, 3, N) in eV.
        """
        by_position, by_velocity, by_strain = graph.derivatives(
            self, displacements, velocities, strain=True
        )
        # The displacements' share is summed over atoms, which is cheaper than over pairs.
        virial = by_velocity[:, None] * velocities.detach()
        virial = virial - by_position[:, None] * displacements.detach()
        return by_position, by_velocity, virial - by_strain
