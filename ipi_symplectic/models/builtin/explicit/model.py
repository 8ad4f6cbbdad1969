"""An explicit model at work in plain torch: its step, fed with neighbours."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ipi_symplectic.models.builtin.explicit.composition import LONGEST_MOVE, ExplicitNetworks
from ipi_symplectic.models.builtin.graph import Graph, columns, graph_at
from ipi_symplectic.models.in_torch import Systems, TorchModel, gather_systems, without_net_force
from ipi_symplectic.models.interface import ModelInfo, SolvedStep
from ipi_symplectic.step import Status, StepRequest
from ipi_symplectic.units import FS

#: The graph reaches this far beyond the cut-off in Å, for the moves within a step. It is enough for
#: aluminium at 30 fs and 700 K. A step that needs more is taken again.
_MARGIN = 0.3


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
        system, step = gather_systems([request], self.device), self.info.timestep * FS
        graph, state, virials, gauges = self._with_all_pairs(system, step)
        moves, kicks = state.double().mT
        change = torch.stack([moves, kicks * system.masses[0] / step])
        found = without_net_force(change[None], system, step)[0].cpu().numpy()
        virial = virials.sum(2, dtype=torch.float64).cpu().numpy()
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

    def _with_all_pairs(self, system: Systems, step: float) -> tuple[Graph, Tensor, Tensor, Tensor]:
        """Return a graph that held every pair of the step, and what the networks made of it."""
        flight = step * system.momenta / system.masses
        mobility = (step**2 / system.masses).expand_as(flight)
        mobility = mobility if system.free is None else mobility * system.free
        inertia = (system.masses.flatten() / step**2).to(self.dtype)
        inputs = (columns(flight, self.dtype), columns(mobility, self.dtype), inertia)
        shape = self.networks.architecture
        # A step that needs more than this is not vouched for anyway.
        largest = shape.cutoff + 2 * LONGEST_MOVE * shape.spring_cutoff
        radius = shape.cutoff + self.margin
        while True:
            graph = graph_at(system, 0.5 * flight, radius, self.info.numbers, self.dtype)
            state, virials, gauges = self.networks(graph, *inputs)
            needed = min(float(gauges[2].nan_to_num(0.0).max()), largest)
            if needed <= radius:
                return graph, state, virials, gauges
            radius = min(needed + self.margin, largest)
