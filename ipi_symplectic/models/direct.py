"""The built-in direct model, and the preconditioner that comes with it.

A *state* here is (2, 3, N) in Å: displacements, then velocities as u = h·p/m. The *mobility*
h²/m, (3, N) in Å²/eV, turns a force into a change of u; it is zero for a fixed coordinate.
"""

import torch
from torch import Tensor, nn

from ipi_symplectic.models.graph import Graph
from ipi_symplectic.models.layers import Environment, Perceptron, RadialBasis

_STAGES = 3
_SPRING_FUNCTIONS = 10


class Flight(nn.Module):
    """A first estimate of the step: a few drifts and kicks with learned short-range pair forces.

    It also returns the stiffness of each pair at each kick, for :class:`Preconditioner`.
    """

    scales: Tensor

    def __init__(self, species: int, cutoff: float) -> None:
        super().__init__()
        self.basis = RadialBasis(species, _SPRING_FUNCTIONS, cutoff)
        # For each pair of species: the force, the stiffness along the pair, and that of any move.
        self.radial = nn.Parameter(0.003 * torch.randn(3 * species**2, _SPRING_FUNCTIONS))
        self.kicks = nn.Parameter(torch.zeros(_STAGES, 3))
        self.drifts = nn.Parameter(torch.zeros(_STAGES + 1))
        self.register_buffer("scales", torch.ones(3))

    def durations(self) -> Tensor:
        """Return the share of the step that each drift takes."""
        ends = torch.arange(_STAGES + 1, device=self.drifts.device) % _STAGES == 0
        return torch.softmax(0.2 * self.drifts - 0.6 * ends.to(self.drifts.dtype), 0)

    def forward(self, graph: Graph, velocities: Tensor, mobility: Tensor) -> tuple[Tensor, Tensor]:
        """Return the state's change over the step, and the springs, (stages, 5, N, S, K).

        :param graph: at the midpoint of free flight.
        """
        count = graph.species.shape[1]
        radial = self.radial.view(3, count, count, -1) * self.scales[:, None, None, None]
        radial = radial + radial.transpose(1, 2)
        weights = (graph.species[:, :, None, None] * radial[:, None]).sum(2).permute(0, 3, 1, 2)
        # One envelope for all kicks keeps the result smooth without a margin on the graph. It is
        # flat until near the cut-off, so that it hardly matters where the atoms are at a kick.
        depth = (4 - 4 * graph.vectors.square().sum(0) / self.basis.cutoff.square()).clamp(0, 1)
        envelope = depth * depth * (3 - 2 * depth)
        durations, springs = self.durations(), []
        position, velocity = -0.5 * velocities, velocities
        for stage in range(_STAGES):
            position = position + durations[stage] * velocity
            vectors = graph.moved(position).vectors
            squared = vectors.square().sum(0)
            direction = vectors * squared.rsqrt()
            values = (weights[..., None] * self.basis(squared, graph.species)).sum(1) * envelope
            values = values * (1 + 0.2 * self.kicks[stage, :, None, None, None])
            velocity = velocity + mobility * (values[0] * direction).sum((2, 3))
            springs.append(torch.cat([direction, values[1:]]))
        position = position + durations[_STAGES] * velocity
        change = torch.stack([position + 0.5 * velocities, velocity - velocities])
        return change, torch.stack(springs)


class Preconditioner(nn.Module):
    """Newton's update for the midpoint equation, from the springs of a :class:`Flight`.

    The inverse Jacobian of that equation is (1 + M)/2, where M is the Jacobian of the step itself.
    So no linear system has to be solved: the residual just takes the linearised flight.
    """

    def forward(
        self, graph: Graph, springs: Tensor, durations: Tensor, mobility: Tensor, residual: Tensor
    ) -> Tensor:
        """Map a residual to an update; both are states."""
        position, velocity = residual.unbind(0)
        for stage in range(_STAGES):
            position = position + durations[stage] * velocity
            direction, along, across = springs[stage, :3], springs[stage, 3], springs[stage, 4]
            stretch = graph.differences(position)
            force = along * (direction * stretch).sum(0) * direction + across * stretch
            velocity = velocity + mobility * force.sum((2, 3))
        position = position + durations[_STAGES] * velocity
        return 0.5 * (residual + torch.stack([position, velocity]))


class Corrector(nn.Module):
    """Predicts, without a gradient, the residual that a :class:`Flight` leaves."""

    force_scale: Tensor

    def __init__(self, environment: Environment, species: int, width: int) -> None:
        super().__init__()
        self.environment = environment
        self.sizes = [2 * group.channels for group in environment.groups[1:3]]
        self.gates = Perceptron(species, environment.size, width, sum(self.sizes), gain=1.0)
        self.register_buffer("force_scale", torch.tensor(0.01))

    def forward(self, graph: Graph, velocities: Tensor) -> Tensor:
        """Return that residual over the mobility, (2, 3, N) in eV/Å, at the flight's midpoint."""
        invariants, mixed = self.environment(graph, velocities)
        even, odd = (0.1 + self.gates(invariants, graph.species))[:, None].split(self.sizes, -1)
        vectors = torch.stack([0.3 * (odd * mixed[2]).sum(-1), (even * mixed[1]).sum(-1)])
        return self.force_scale * vectors.transpose(1, 2)


class GradientCorrector(nn.Module):
    """Predicts the same residual as the gradient of an energy, which needs a backward pass.

    Where bonds have directions, pair forces leave much, and part of that comes from the
    neighbours' surroundings. A gradient sees those.
    """

    force_scale: Tensor

    def __init__(self, environment: Environment, species: int, width: int) -> None:
        super().__init__()
        self.environment = environment
        self.readout = Perceptron(species, environment.size, width, 1, gain=0.5)
        self.register_buffer("force_scale", torch.tensor(0.01))

    def energy(self, graph: Graph, velocities: Tensor) -> Tensor:
        """Return the energy in eV; 3 Å gives it about the scale of S³'s own."""
        invariants, _ = self.environment(graph, velocities)
        return 3 * self.force_scale * self.readout(invariants, graph.species).sum()

    def forward(self, graph: Graph, velocities: Tensor) -> Tensor:
        """Return what :class:`Corrector` does."""
        training = any(parameter.requires_grad for parameter in self.parameters())
        with torch.enable_grad():
            displacements = torch.zeros_like(velocities).requires_grad_()
            velocities = velocities.detach().requires_grad_()
            by_position, by_velocity = torch.autograd.grad(
                self.energy(graph.moved(displacements), velocities),
                (displacements, velocities),
                create_graph=training,
            )
        return torch.stack([by_velocity, -by_position])
