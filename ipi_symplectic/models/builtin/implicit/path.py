"""The environment of S³, which looks at two points of the path."""

import torch
from torch import Tensor, nn

from ipi_symplectic.models.builtin.environment import Environment
from ipi_symplectic.models.builtin.graph import Graph

# The two points of the path lie at centre ± offset. Stored weights depend on each of these numbers.
#: The path starts out bent away from the midpoint by this much of the learned pair force.
_BEND = 0.1
#: The bend changes by this much for each unit of its parameter, which sets how fast it learns.
_BEND_GAIN = 0.1
#: The points start this share of a step from the midpoint; a quarter would cancel the alias exactly
#: on a straight path.
_OFFSET = 0.27
#: The offset learns slowly, since it must stay near a quarter.
_OFFSET_GAIN = 0.02
#: The weight of the path's third derivative, which is a small correction.
_JERK = 0.03


class PathEnvironment(Environment):
    """Takes the radial functions at two points of the path, about h/4 either side of the midpoint.

    A function of the midpoint alone is sampled once a step. Sums of vibration frequencies that
    come to 2π/h then alias to zero and heat the system, however well the step is solved. Two points
    half a step apart cancel that alias.
    """

    def __init__(self, species: int, radial: int, cutoff: float, width: int) -> None:
        super().__init__(species, radial, cutoff, width)
        self.jerk = nn.Parameter(0.01 * torch.randn(species, species, radial))
        self.path = nn.Parameter(torch.zeros(2))

    def factors(self) -> Tensor:
        """Return the path's factors in Å on the pair force, the velocity and the jerk, (3,)."""
        bend, offset = _BEND + _BEND_GAIN * self.path[0], _OFFSET + _OFFSET_GAIN * self.path[1]
        return self.velocity_scale * torch.stack([bend, offset, torch.full_like(offset, _JERK)])

    def sampled(
        self, graph: Graph, basis: Tensor, direction: Tensor, force: Tensor, velocity: Tensor
    ) -> Tensor:
        jerk = self.summed_differences(
            graph, basis, (direction * velocity).sum(0) * direction, self.jerk
        )
        factors = self.factors()
        centre = graph.vectors + factors[0] * force
        offset = factors[1] * velocity + factors[2] * jerk
        before = self.basis((centre - offset).square().sum(0), graph)
        after = self.basis((centre + offset).square().sum(0), graph)
        # The envelope stays at the midpoint, where the graph is known to be complete.
        return (before + after) * (0.5 * self.basis.envelope(graph.vectors.square().sum(0)))
