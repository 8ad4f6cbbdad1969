"""An energy's derivatives as functions of its weights, with no second differentiation.

A loss on the derivatives has the gradient v·∂²E/∂x∂θ, where v is its own gradient by them. That is
the change of ∂E/∂θ along v, so a finite difference gives it from one more ordinary backward pass.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ipi_symplectic.models.builtin.energy import EnergyNetwork
from ipi_symplectic.models.builtin.graph import Graph

#: The typical move in Å over which the difference is taken. On BaTiO3, the curvature and the
#: rounding of float32 then each add far less noise than the choice of a batch does.
_MOVE = 5e-4


class Derivatives(torch.autograd.Function):
    """Gives what :meth:`Graph.derivatives` does, with gradients by the weights that it is given."""

    @staticmethod
    def forward(
        ctx: Any, network: Any, graph: Graph, moves: Tensor, velocities: Tensor, *weights: Tensor
    ) -> tuple[Tensor, ...]:
        moved = graph.moved(moves)
        by_pair, by_velocity, *ctx.by_weights = _gradients(network, moved, velocities, weights)
        ctx.point = network, graph, moved, velocities, weights
        pulls = torch.zeros_like(moves).index_add_(1, graph.index.view(-1), by_pair.flatten(1))
        by_strain = (by_pair[:, None] * graph.vectors).sum((3, 4))
        return pulls - by_pair.sum((2, 3)), by_velocity, by_strain

    @staticmethod
    def backward(ctx: Any, *along: Tensor) -> tuple[Tensor | None, ...]:
        network, graph, moved, velocities, weights = ctx.point
        size = torch.cat([along[0], along[0], along[1]]).square().sum(0).mean().sqrt()
        # A sign that is as good as random lets the error from the curvature average out.
        step = (
            _MOVE / size.clamp(min=1e-20) * torch.where(along[0][0, 0] + along[1][0, 0] < 0, -1, 1)
        )
        vectors = moved.moved(step * along[0]).vectors
        vectors = vectors + (step * along[2][..., None, None] * graph.vectors).sum(1)
        there = (graph._replace(vectors=vectors), velocities + step * along[1])
        by_weights = _gradients(network, *there, weights, by_inputs=False)
        changes = ((new - old) / step for new, old in zip(by_weights, ctx.by_weights, strict=True))
        return None, None, None, None, *changes


def _gradients(
    network: EnergyNetwork,
    graph: Graph,
    velocities: Tensor,
    weights: Sequence[Tensor],
    by_inputs: bool = True,
) -> tuple[Tensor, ...]:
    with torch.enable_grad():
        inputs = [x.detach().requires_grad_(by_inputs) for x in (graph.vectors, velocities)]
        energy = network.energies(graph._replace(vectors=inputs[0]), inputs[1]).sum()
        return torch.autograd.grad(
            energy, [*(inputs if by_inputs else ()), *weights], materialize_grads=True
        )
