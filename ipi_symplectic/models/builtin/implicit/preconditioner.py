"""The preconditioner that comes with the predictor. States and mobilities are as it has them."""

import torch
from torch import Tensor, nn

from ipi_symplectic.models.builtin.graph import Graph
from ipi_symplectic.models.builtin.implicit.predictor import STAGES


class Preconditioner(nn.Module):
    """Newton's update for the midpoint equation, from the springs of a :class:`Predictor`.

    The inverse Jacobian of that equation is (1 + M)/2, where M is the Jacobian of the step itself.
    So no linear system has to be solved: the residual just takes the predictor's linearised step.
    """

    def forward(
        self, graph: Graph, springs: Tensor, durations: Tensor, mobility: Tensor, residual: Tensor
    ) -> Tensor:
        """Map a residual to an update; both are states."""
        position, velocity = residual.unbind(0)
        for stage in range(STAGES):
            position = position + durations[stage] * velocity
            direction, along, across = springs[stage, :3], springs[stage, 3], springs[stage, 4]
            stretch = graph.differences(position)
            force = along * (direction * stretch).sum(0) * direction + across * stretch
            velocity = velocity + mobility * force.sum((2, 3))
        position = position + durations[STAGES] * velocity
        return 0.5 * (residual + torch.stack([position, velocity]))
