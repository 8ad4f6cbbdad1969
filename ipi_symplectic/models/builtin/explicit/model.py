"""An explicit model at work in plain torch: its step, fed with neighbours."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ipi_symplectic.mechanics.ring import composed, free_flight
from ipi_symplectic.models.builtin.explicit.composition import LONGEST_MOVE, ExplicitNetworks, Kicks
from ipi_symplectic.models.builtin.graph import Graph, build_graph, columns, concatenate, graph_at
from ipi_symplectic.models.in_torch import Systems, TorchModel, gather_systems, without_net_force
from ipi_symplectic.models.interface import ModelInfo, SolvedStep
from ipi_symplectic.models.splitting import ALL_DRIFTS, DRIFTS, KICK
from ipi_symplectic.step import Status, StepRequest
from ipi_symplectic.units import FS

#: The graph reaches this far beyond the cut-off in Å, for the moves within a step. It is enough for
#: aluminium at 30 fs and 700 K. A step that needs more is taken again.
_MARGIN = 0.3


class _Attempt(NamedTuple):
    """A step on a graph that may lack pairs: Δq and Δp, the mean virial in eV, and the gauges."""

    graph: Graph
    change: Tensor
    virial: np.ndarray
    gauges: Tensor


class ExplicitModel(TorchModel):
    """The networks of an explicit model file on a device.

    It takes one system at a time and keeps nothing, so a result depends on its request alone.
    """

    def __init__(
        self,
        networks: ExplicitNetworks,
        info: ModelInfo,
        device: torch.device,
        dtype: torch.dtype | None,
    ) -> None:
        self.info, self.device = info, device
        self.dtype = dtype or networks.network.energy_scale.dtype
        self.networks = networks.to(device, self.dtype).requires_grad_(False)
        self.margin = _MARGIN

    def advance(self, requests: Sequence[StepRequest], closest: bool) -> list[SolvedStep]:
        with self.stepping():
            return [self._step(request, closest) for request in requests]

    def _step(self, request: StepRequest, closest: bool) -> SolvedStep:
        system, shape = gather_systems([request], self.device), self.networks.architecture
        attempt = self._of_ring if request.ring else self._of_atoms
        # A step that needs more than this is not vouched for anyway.
        largest = shape.cutoff + 2 * LONGEST_MOVE * shape.spring_cutoff
        radius = shape.cutoff + self.margin
        while True:
            graph, change, virial, gauges = attempt(request, system, radius)
            if (needed := min(float(gauges[2].nan_to_num(0.0).max()), largest)) <= radius:
                break
            radius = min(needed + self.margin, largest)
        found = without_net_force(change[None], system, self.info.timestep * FS)[0].cpu().numpy()
        impulse = 0.5 * self.info.timestep * (virial + virial.T) if request.impulse else None

        distances, strangeness, _ = gauges.double().nan_to_num(math.inf, math.inf).cpu().numpy()
        atom = int(strangeness.argmax())
        status = Status.UNTRUSTED if strangeness[atom] > 1 else Status.SOLVED
        if not np.isfinite(found).all():
            status = Status.NOT_FINITE
        finite = status is not Status.NOT_FINITE
        return SolvedStep(
            change=found,
            guess=found,
            status=status,
            evaluations=1,
            residual=0.0,
            impulse=impulse,
            closest=graph.closest().double().cpu().numpy() if closest or status else None,
            gap=float(distances.mean()) if finite else None,
            atom=atom if finite else -1,
            strangeness=float(strangeness[atom]) if finite else 0.0,
            gaps=distances if request.gaps else None,
        )

    def _of_atoms(self, request: StepRequest, system: Systems, radius: float) -> _Attempt:
        step = self.info.timestep * FS
        flight = step * system.momenta / system.masses
        mobility = (step**2 / system.masses).expand_as(flight)
        mobility = mobility if system.free is None else mobility * system.free
        inertia = (system.masses.flatten() / step**2).to(self.dtype)
        inputs = (columns(flight, self.dtype), columns(mobility, self.dtype), inertia)
        graph = graph_at(system, 0.5 * flight, radius, self.info.numbers, self.dtype)
        state, virials, gauges = self.networks(graph, *inputs)
        moves, kicks = state.double().mT
        change = torch.stack([moves, kicks * system.masses[0] / step])
        return _Attempt(graph, change, virials.sum(2, dtype=torch.float64).cpu().numpy(), gauges)

    def _of_ring(self, request: StepRequest, system: Systems, radius: float) -> _Attempt:
        request, numbers = replace(request, timestep=self.info.timestep), self.info.numbers
        homes, networks = request.positions + free_flight(request, 0.5), self.networks
        kinds = np.searchsorted(numbers, request.numbers[: len(homes) // request.beads])
        graphs = [
            build_graph(kinds, len(numbers), np.asarray(request.cell), bead, radius, self.dtype)
            for bead in np.split(homes, request.beads)
        ]
        graph = concatenate(graphs).to(self.device)
        kicks, at_middle = Kicks(networks.pairs, graph), list[Tensor]()

        def forces(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            moves = columns(torch.as_tensor(positions - homes, device=self.device), self.dtype)
            force, virial = kicks.forces(moves), kicks.virials[-1]
            if len(kicks.virials) == len(DRIFTS):
                own_force, own_virial, invariants = networks.network(graph, moves)
                force, virial = force + own_force / KICK, virial + own_virial / KICK
                at_middle.extend([moves, invariants])
            return force.T.double().cpu().numpy(), virial.double().sum(2).cpu().numpy()

        found = composed(request, ALL_DRIFTS, (len(ALL_DRIFTS) - 1) * [KICK], forces)
        change, momenta = torch.as_tensor(found.change, device=self.device), system.momenta[0]
        squares = torch.maximum(momenta.square().sum(1), (momenta + change[1]).square().sum(1))
        kinetic = (squares / (2 * system.masses.flatten())).to(self.dtype)
        gauges = networks.gauges(graph, kicks, at_middle[0], at_middle[1], kinetic, request.beads)
        return _Attempt(graph, change, found.impulse / request.timestep, gauges)
