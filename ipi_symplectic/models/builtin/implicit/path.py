"""The environment of S³, which looks at two points of the path."""

import torch
from torch import Tensor, nn

from ipi_symplectic.models.builtin.environment import Environment
from ipi_symplectic.models.builtin.graph import Graph

# The two points of the path lie at centre ± reach. Each learned coefficient is a starting value
# plus a gain times a parameter; the gain sets how fast it learns. Stored weights depend on all.
#: The path bends away from the midpoint by this much of the learned pair force.
_BEND, _BEND_GAIN = 0.1, 0.1
#: The points lie this share of a step from the midpoint; a quarter would cancel the alias exactly
#: on a straight path.
_REACH, _REACH_GAIN = 0.27, 0.02
#: The weight of the path's third derivative, which is a small correction.
_JERK = 0.03


class PathEnvironment(Environment):
    """Takes the radial functions at two points of the path, about h/4 either side of the midpoint.

    A function of the midpoint alone is sampled once a step. Sums of vibration frequencies that
    reach 2π/h then alias to zero and heat the system, however well the step is solved. Two points
    half a step apart cancel that alias.
    """

    def __init__(self, species: int, radial: int, cutoff: float, width: int) -> None:
        super().__init__(species, radial, cutoff, width)
        self.jerk = nn.Parameter(0.01 * torch.randn(species, species, radial))
        self.path = nn.Parameter(torch.zeros(2))

    def factors(self) -> Tensor:
        """Return the path's factors in Å on the pair force, the velocity and the jerk, (3,)."""
        bend, reach = _BEND + _BEND_GAIN * self.path[0], _REACH + _REACH_GAIN * self.path[1]
        return self.velocity_scale * torch.stack([bend, reach, torch.full_like(reach, _JERK)])

    def sampled(
        self, graph: Graph, basis: Tensor, direction: Tensor, force: Tensor, velocity: Tensor
    ) -> Tensor:
        jerk = self.summed_differences(
            graph, basis, (direction * velocity).sum(0) * direction, self.jerk
        )
        factors = self.factors()
        centre = graph.vectors + factors[0] * force
        reach = factors[1] * velocity + factors[2] * jerk
        before = self.basis((centre - reach).square().sum(0), graph)
        after = self.basis((centre + reach).square().sum(0), graph)
        # The envelope stays at the midpoint, where the graph is known to be complete.
        return (before + after) * (0.5 * self.basis.envelope(graph.vectors.square().sum(0)))
