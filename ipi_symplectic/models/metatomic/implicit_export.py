"""The networks of an implicit model, as TorchScript can hold them."""

# TorchScript needs the annotations of the typing module.
# ruff: noqa: UP006, UP035

from typing import Tuple

import torch
from torch import Tensor, nn

from ipi_symplectic.models.builtin.graph import Graph
from ipi_symplectic.models.builtin.implicit.corrector import GradientCorrector, bounded
from ipi_symplectic.models.builtin.implicit.networks import Networks
from ipi_symplectic.models.builtin.implicit.preconditioner import Preconditioner
from ipi_symplectic.models.metatomic.tracing import traced

#: The direct model gets its neighbours at the start of the step, and so needs this much more in Å.
_DIRECT_MARGIN = 1.0


class _Energy(nn.Module):
    def __init__(self, networks: Networks) -> None:
        super().__init__()
        self.action = networks.action

    def forward(
        self, index: Tensor, vectors: Tensor, species: Tensor, u: Tensor, _: Tensor
    ) -> Tensor:
        return self.action.energies(Graph(index, vectors, species), u).sum()


class _CorrectorEnergy(nn.Module):
    def __init__(self, corrector: GradientCorrector) -> None:
        super().__init__()
        self.corrector = corrector

    def forward(
        self, index: Tensor, vectors: Tensor, species: Tensor, u: Tensor, moves: Tensor
    ) -> Tensor:
        return self.corrector.energies(Graph(index, vectors, species).moved(moves), u).sum()


class _Slopes(nn.Module):
    """A :class:`GradientCorrector` as TorchScript: a trace cannot hold a gradient."""

    def __init__(self, energy: nn.Module) -> None:
        super().__init__()
        self.energy = energy

    def forward(self, graph: Tuple[Tensor, Tensor, Tensor], u: Tensor) -> Tensor:
        enabled = torch.is_grad_enabled()
        torch.set_grad_enabled(True)
        moves, u = torch.zeros_like(u).requires_grad_(), u.detach().requires_grad_()
        energy = self.energy(graph[0], graph[1].detach(), graph[2], u, moves)
        by_position, by_velocity = torch.autograd.grad([energy], [moves, u])
        torch.set_grad_enabled(enabled)
        assert by_position is not None and by_velocity is not None
        return torch.stack([by_velocity, -by_position])


class _Guess(nn.Module):
    force_scale: Tensor

    def __init__(self, networks: Networks) -> None:
        super().__init__()
        self.predictor, self.preconditioner = networks.predictor, Preconditioner()
        self.corrector: nn.Module = networks.corrector
        self.register_buffer("force_scale", networks.corrector.force_scale.clone())
        if isinstance(networks.corrector, GradientCorrector):
            energy = _traced(_CorrectorEnergy(networks.corrector), networks)
            self.corrector = torch.jit.script(_Slopes(energy))

    def forward(
        self, index: Tensor, vectors: Tensor, species: Tensor, u: Tensor, mobility: Tensor
    ) -> Tensor:
        graph = Graph(index, vectors, species)
        change, springs = self.predictor(graph.moved(u / 2), u, mobility)
        forces = self.corrector(graph.moved(change[0] / 2), u + change[1] / 2)
        forces = bounded(forces, self.force_scale)
        residual = mobility * (forces - forces.mean(2, keepdim=True))
        durations = self.predictor.durations()
        return change + 2 * self.preconditioner(graph, springs, durations, mobility, residual)


def _traced(network: nn.Module, networks: Networks) -> nn.Module:
    return traced(network, networks.action.energy_scale, len(networks.action.readout.first_bias))


def scripted(networks: Networks, action: bool) -> tuple[nn.Module, float]:
    """Return the module of S³'s energy or of the guess, and the margin on its cut-off in Å."""
    if action:
        return _traced(_Energy(networks), networks), 0.0
    return _traced(_Guess(networks), networks), _DIRECT_MARGIN
