"""The first half of the built-in direct model: a step with learned pair forces alone.

A *state* here is (2, 3, N) in Å: displacements, then velocities as u = h·p/m. The *mobility*
h²/m, (3, N) in Å²/eV, turns a force into a change of u; it is zero for a fixed coordinate.
"""

import torch
from torch import Tensor, nn

from ipi_symplectic.models.builtin.graph import Graph
from ipi_symplectic.models.builtin.radial import RadialBasis

#: The kicks in a step. Each costs a pass over the near pairs, here and in the preconditioner.
STAGES = 3
SPRING_FUNCTIONS = 10
#: The drifts and kicks are learned more slowly than the forces, by this factor.
_SCHEDULE_GAIN = 0.2
#: The logarithm of an inner drift over an outer one at the start; velocity Verlet has log 2.
_INNER_DRIFT = 0.6
#: The envelope falls only over the last quarter of the squared cut-off.
ENVELOPE_SLOPE = 4.0


class Predictor(nn.Module):
    """A first estimate of the step: a few drifts and kicks with learned short-range pair forces.

    It also returns the stiffness of each pair at each kick, for :class:`Preconditioner`.
    """

    scales: Tensor

    def __init__(self, species: int, cutoff: float) -> None:
        super().__init__()
        self.basis = RadialBasis(species, SPRING_FUNCTIONS, cutoff)
        # For each pair of species: the force, the stiffness along the pair, and that of any move.
        self.radial = nn.Parameter(0.003 * torch.randn(3 * species**2, SPRING_FUNCTIONS))
        self.kicks = nn.Parameter(torch.zeros(STAGES, 3))
        self.drifts = nn.Parameter(torch.zeros(STAGES + 1))
        self.register_buffer("scales", torch.ones(3))

    def durations(self) -> Tensor:
        """Return the share of the step that each drift takes."""
        ends = nn.functional.pad(torch.zeros_like(self.drifts[1:-1]), (1, 1), value=1.0)
        return torch.softmax(_SCHEDULE_GAIN * self.drifts - _INNER_DRIFT * ends, 0)

    def weights(self) -> Tensor:
        """Return those of the force and of both stiffnesses, (3, S, S, functions)."""
        radial = self.radial.view(3, *self.basis.log_inner.shape, -1)
        radial = radial * self.scales[:, None, None, None]
        return radial + radial.transpose(1, 2)

    def gains(self) -> Tensor:
        """Return each kick's factors on those three, (stages, 3)."""
        return 1 + _SCHEDULE_GAIN * self.kicks

    def forward(self, graph: Graph, velocities: Tensor, mobility: Tensor) -> tuple[Tensor, Tensor]:
        """Return the state's change over the step, and the springs, (stages, 5, N, S, K).

        :param graph: at the midpoint of free flight.
        """
        weights, gains = graph.by_pair(self.weights().permute(0, 3, 1, 2)), self.gains()
        # One envelope for all kicks keeps the result smooth without a margin on the graph. It is
        # flat until near the cut-off, so that it hardly matters where the atoms are at a kick.
        depth = 1 - graph.vectors.square().sum(0) / self.basis.cutoff.square()
        depth = (ENVELOPE_SLOPE * depth).clamp(0, 1)
        envelope = depth * depth * (3 - 2 * depth)
        durations, springs = self.durations(), []
        position, velocity = -0.5 * velocities, velocities
        for stage in range(STAGES):
            position = position + durations[stage] * velocity
            vectors = graph.moved(position).vectors
            squared = vectors.square().sum(0)
            direction = vectors * squared.rsqrt()
            values = (weights * self.basis(squared, graph)).sum(1) * envelope
            values = values * gains[stage, :, None, None, None]
            velocity = velocity + mobility * (values[0] * direction).sum((2, 3))
            springs.append(torch.cat([direction, values[1:]]))
        position = position + durations[STAGES] * velocity
        change = torch.stack([position + 0.5 * velocities, velocity - velocities])
        return change, torch.stack(springs)
