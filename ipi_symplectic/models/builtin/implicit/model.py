"""An implicit model at work in plain torch: its networks, fed with neighbours and iterates."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ipi_symplectic.models.builtin.graph import Graph, columns, graph_at
from ipi_symplectic.models.builtin.implicit.corrector import bounded
from ipi_symplectic.models.builtin.implicit.networks import Networks
from ipi_symplectic.models.builtin.implicit.preconditioner import Preconditioner
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.models.in_torch import ImplicitModel, StepMap, Systems, without_net_force
from ipi_symplectic.models.interface import SolvedStep
from ipi_symplectic.step import StepRequest
from ipi_symplectic.units import FS

#: A step's graph reaches beyond the cut-off, for the moves of the solve, by this share of the
#: distance that two atoms typically close in one step.
_MARGIN = 0.75
#: These networks are so small that a thread needs this many atoms to be worth waking.
_ATOMS_PER_THREAD = 500


class BuiltinModel(ImplicitModel):
    """The networks of a built-in model file on a device.

    It takes one system at a time and keeps nothing, so a result depends on its request alone.
    """

    def __init__(self, stored: ModelFile, device: torch.device, dtype: torch.dtype | None) -> None:
        assert isinstance(stored.networks, Networks)
        self.info, self.device = stored.info, device
        self.dtype = dtype or stored.networks.action.energy_scale.dtype
        self.networks = networks = stored.networks.to(device, self.dtype).requires_grad_(False)
        self.durations = networks.predictor.durations()
        self.preconditioner = Preconditioner()
        self.margin = _MARGIN * float(networks.action.environment.velocity_scale)

    def advance(self, requests: Sequence[StepRequest], closest: bool) -> list[SolvedStep]:
        together = super().advance
        return [together([request], closest)[0] for request in requests]

    def bind(self, systems: Systems) -> StepMap:
        return _BuiltinStep(self, systems)

    def useful_threads(self, atoms: int) -> int:
        return min(super().useful_threads(atoms), max(1, atoms // _ATOMS_PER_THREAD))


class _BuiltinStep(StepMap):
    """The networks take *states*: displacements and u = h·p/m, (2, 3, b·n) in Å."""

    def __init__(self, model: BuiltinModel, systems: Systems) -> None:
        self._model, self._systems = model, systems
        self._step = model.info.timestep * FS
        step_over_mass = self._step / systems.masses
        self._to_lengths = torch.stack([torch.ones_like(step_over_mass), step_over_mass], 1)
        self._velocities = columns(step_over_mass * systems.momenta, model.dtype)
        mobility = (self._step * step_over_mass).expand_as(systems.momenta)
        mobility = mobility if systems.free is None else mobility * systems.free
        self._mobility = columns(mobility, model.dtype)
        # Even if another model guesses, the predictor places S³'s graph and gives the springs.
        flight = 0.5 * step_over_mass * systems.momenta
        self._near = self._graph_at(flight, model.networks.architecture.spring_cutoff)
        self._predicted, self._springs = model.networks.predictor(
            self._near, self._velocities, self._mobility
        )
        self._place_graph(self._phase(0.5 * self._predicted)[:, 0])

    def guess(self) -> Tensor:
        velocities = self._velocities + 0.5 * self._predicted[1]
        forces = self._model.networks.corrector(self._graph, velocities)
        forces = bounded(forces, self._model.networks.corrector.force_scale)
        forces = forces.unflatten(2, self._systems.numbers.shape)
        forces = (forces - forces.mean(3, keepdim=True)).flatten(2)
        change = self._phase(self._predicted + 2 * self._newton(self._mobility * forces))
        return without_net_force(change, self._systems, self._step)

    def restart(self) -> Tensor:
        return self._phase(self._predicted)

    def increments(self, shift: Tensor) -> Tensor:
        masses, momenta = self._systems.masses, self._systems.momenta + shift[:, 1]
        velocities = columns(self._to_lengths[:, 1] * momenta, self._model.dtype)
        moves = columns(shift[:, 0] - self._centre, self._model.dtype)
        action = self._model.networks.action
        by_position, by_velocity, self._virial = action(self._graph, moves, velocities)
        self._momenta = momenta
        gradient = self._rows(torch.stack([by_velocity, by_position]))
        # Both sums vanish by symmetry; this removes what rounding in float32 leaves of them.
        gradient = self._step * (gradient - gradient.mean(2, keepdim=True))
        return torch.stack([self._step * (momenta + gradient[:, 0]) / masses, -gradient[:, 1]], 1)

    def precondition(self, residual: Tensor) -> Tensor:
        state = (residual * self._to_lengths).permute(1, 3, 0, 2).flatten(2)
        return self._phase(self._newton(state.to(self._model.dtype)))

    def covers(self, shift: Tensor) -> bool:
        furthest = float((shift[:, 0] - self._centre).norm(dim=-1).amax())
        if outran := 2 * furthest > self._model.margin:
            self._place_graph(shift[:, 0])
        return not outran

    def impulse(self) -> Tensor:
        by_atom = self._virial.unflatten(2, self._systems.numbers.shape)
        virial = by_atom.double().sum(3).permute(2, 0, 1)
        kinetic = self._momenta.mT @ (self._momenta / self._systems.masses)
        return self._model.info.timestep * (kinetic + 0.5 * (virial + virial.mT))

    def closest(self) -> Tensor:
        return self._graph.closest()

    def _newton(self, residual: Tensor) -> Tensor:
        model = self._model
        return model.preconditioner(
            self._near, self._springs, model.durations, self._mobility, residual
        )

    def _place_graph(self, centre: Tensor) -> None:
        # A NaN must reach the solver, which reports it, and not the neighbour search.
        self._centre = centre.nan_to_num(0.0, 0.0, 0.0)
        radius = self._model.networks.architecture.cutoff + self._model.margin
        self._graph = self._graph_at(self._centre, radius)

    def _graph_at(self, shift: Tensor, radius: float) -> Graph:
        return graph_at(self._systems, shift, radius, self._model.info.numbers, self._model.dtype)

    def _rows(self, state: Tensor) -> Tensor:
        """Turn the networks' (2, 3, b·n) into (b, 2, n, 3) in float64."""
        rows = state.unflatten(2, self._systems.numbers.shape).permute(2, 0, 3, 1)
        return rows.to(torch.float64, memory_format=torch.contiguous_format)

    def _phase(self, state: Tensor) -> Tensor:
        return self._rows(state) / self._to_lengths
