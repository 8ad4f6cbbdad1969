"""The built-in networks as TorchScript can hold them: each kind as a direct model, and as S³.

Arrays are as in :mod:`composition`. Displacements are from the positions of the graph.
"""

from typing import Any

import torch
from torch import Tensor, nn

from ipi_symplectic.errors import ModelError
from ipi_symplectic.models.builtin.explicit.composition import ExplicitNetworks, half_step
from ipi_symplectic.models.builtin.explicit.pair_kicks import pair_kinds
from ipi_symplectic.models.builtin.graph import Graph
from ipi_symplectic.models.builtin.implicit.corrector import GradientCorrector, bounded
from ipi_symplectic.models.builtin.implicit.networks import Networks
from ipi_symplectic.models.builtin.implicit.preconditioner import Preconditioner
from ipi_symplectic.models.splitting import KICK

#: An explicit step gets its neighbours at the start of the step. With this much more in Å, it has
#: all of them for atoms that move as far in one step.
_DIRECT_MARGIN = 1.5
#: S³ gets them at the midpoint, from which the kicks are less than half as far.
_ACTION_MARGIN = 0.7
#: The guess of an implicit model gets them at the start too, and needs this much more.
_GUESS_MARGIN = 1.0


def scripted(networks: Networks | ExplicitNetworks, action: bool) -> tuple[nn.Module, float]:
    """Return the module of S³ or of the direct model, and the margin on its cut-off in Å."""
    if isinstance(networks, ExplicitNetworks):
        if action:
            return torch.jit.script(_Action(networks)), _ACTION_MARGIN
        return torch.jit.script(_Direct(networks)), _DIRECT_MARGIN
    if action:
        return _traced_like(_Energy(networks), networks), 0.0
    return _traced_like(_Guess(networks), networks), _GUESS_MARGIN


def traced(network: nn.Module, like: Tensor, species: int, arrays: int = 2) -> nn.Module:
    """Trace a module of a graph's three parts and some arrays of (3, N), typed as ``like``.

    A trace keeps every device that the code names, and would then fail on any other. So a network
    must make its tensors from others, as ``ones_like`` does.
    """
    shape = (7, species, 5)
    sizes = [(3, *shape), shape[:2], *[(3, 7)] * arrays]
    example = (torch.zeros(shape, dtype=torch.int64), *(like.new_ones(size) for size in sizes))
    module: torch.jit.ScriptModule = torch.jit.trace(network, example, check_trace=False)
    graph: Any = module.inlined_graph  # Its nodes live only as long as it does.
    for constant in graph.findAllNodes("prim::Constant"):
        value = constant.output().toIValue()
        if isinstance(value, torch.device) or (isinstance(value, Tensor) and value.dim()):
            raise ModelError(
                f"the export would run on the CPU alone, since the trace of "
                f"{type(network).__name__} holds the constant {value!r}; please report this"
            )
    return module


class _Half(nn.Module):
    """Returns the displacements and velocities after half a step, and its action over h in eV."""

    def __init__(self, networks: ExplicitNetworks, inward: bool) -> None:
        super().__init__()
        self.networks, self.inward = networks, inward

    def forward(
        self, index: Tensor, vectors: Tensor, species: Tensor, *state: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        graph, pairs, energies = Graph(index, vectors, species), self.networks.pairs, []

        def forces(displacements: Tensor) -> Tensor:
            moved, cubics = graph.moved(displacements), pairs.cubics(pairs.control_points)
            energies.append(KICK * self.networks.pair_energy(moved))
            return -pairs.pushes(cubics, pair_kinds(graph), moved.vectors).sum((2, 3))

        displacements, velocities, mobility = state
        end = half_step(forces, displacements, velocities, mobility, self.inward)
        kinetic = 0.5 * (end.squares.diagonal().T / mobility).sum()
        return end.displacements, end.velocities, kinetic - energies[0] - energies[1]


class _MiddleEnergy(nn.Module):
    def __init__(self, networks: ExplicitNetworks) -> None:
        super().__init__()
        self.networks = networks

    def forward(self, index: Tensor, vectors: Tensor, species: Tensor, moves: Tensor) -> Tensor:
        graph = Graph(index, vectors, species).moved(moves)
        return self.networks.network_energy(graph) + KICK * self.networks.pair_energy(graph)


class _Direct(nn.Module):
    """Returns Δq and Δu, (2, 3, N). This is TorchScript, since a trace cannot hold a gradient."""

    def __init__(self, networks: ExplicitNetworks) -> None:
        super().__init__()
        shape = (networks.network.energy_scale, len(networks.pairs.nearest))
        self.inward = traced(_Half(networks, inward=True), *shape, arrays=3)
        self.outward = traced(_Half(networks, inward=False), *shape, arrays=3)
        self.energy = traced(_MiddleEnergy(networks), *shape, arrays=1)

    def middle(
        self, index: Tensor, vectors: Tensor, species: Tensor, moves: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the energy of the middle kick, and its forces."""
        enabled = torch.is_grad_enabled()
        torch.set_grad_enabled(True)
        moves = moves.detach().requires_grad_()
        energy = self.energy(index, vectors.detach(), species, moves)
        (gradient,) = torch.autograd.grad([energy], [moves])
        torch.set_grad_enabled(enabled)
        assert gradient is not None
        return energy.detach(), -gradient

    def forward(
        self, index: Tensor, vectors: Tensor, species: Tensor, u: Tensor, mobility: Tensor
    ) -> Tensor:
        moves, before, _ = self.inward(index, vectors, species, torch.zeros_like(u), u, mobility)
        after = before + mobility * self.middle(index, vectors, species, moves)[1]
        moves, end, _ = self.outward(index, vectors, species, moves, after, mobility)
        return torch.stack([moves, end - u])


class _Action(_Direct):
    """Returns Δq, Δu and S³/h, (3, 3, N), of the step whose midpoint is given.

    It looks for the state at the middle kick from which the two halves end either side of that
    midpoint. Each iteration multiplies the miss by 1 − cos(ωh/2). Then S³ = p̄·Δq − the action.
    """

    def __init__(self, networks: ExplicitNetworks) -> None:
        super().__init__(networks)
        self.tolerance = 8 * torch.finfo(networks.network.energy_scale.dtype).eps
        self.most_iterations = 200

    def forward(
        self, index: Tensor, vectors: Tensor, species: Tensor, u: Tensor, mobility: Tensor
    ) -> Tensor:
        moves, middle = torch.zeros_like(u), u
        for _ in range(self.most_iterations):
            energy, forces = self.middle(index, vectors, species, moves)
            kick = 0.5 * mobility * forces
            end, last, later = self.outward(index, vectors, species, moves, kick + middle, mobility)
            start, first, earlier = self.outward(
                index, vectors, species, moves, kick - middle, mobility
            )
            miss = torch.stack([0.5 * (start + end), 0.5 * (last - first) - u])
            if float(miss.abs().max()) <= self.tolerance:
                action = (u * (end - start) / mobility).sum() - earlier - later + energy
                return torch.stack([end - start, last + first, action.expand_as(u)])
            moves, middle = moves - miss[0], middle - miss[1]
        return torch.stack([u, u, u]) * torch.nan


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

    def forward(self, graph: tuple[Tensor, Tensor, Tensor], u: Tensor) -> Tensor:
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
            energy = _traced_like(_CorrectorEnergy(networks.corrector), networks)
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


def _traced_like(network: nn.Module, networks: Networks) -> nn.Module:
    return traced(network, networks.action.energy_scale, len(networks.action.readout.first_bias))
