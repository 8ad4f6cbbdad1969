"""A built-in model at work: its networks, fed with neighbours and the solver's iterates."""

import numpy as np
import torch
from torch import Tensor

from ipi_symplectic.models.builtin.compiled import Kernel
from ipi_symplectic.models.builtin.implicit.corrector import bounded
from ipi_symplectic.models.builtin.implicit.networks import Networks
from ipi_symplectic.models.builtin.implicit.preconditioner import Preconditioner
from ipi_symplectic.models.builtin.neighbours import NeighbourCache, columns
from ipi_symplectic.models.builtin.rows import RowSizes, StepRows
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.models.implicit import Coverage, ImplicitModel, StepMap
from ipi_symplectic.models.in_torch import Systems, without_net_force
from ipi_symplectic.units import FS

#: A step's graph reaches beyond the cut-off, for the moves of the solve, by this share of the
#: distance that two atoms typically close in one step.
_MARGIN = 0.75
#: A neighbour search reaches this much further in Å, so that later steps can reuse it.
_SKIN = 1.4
#: Atoms times steps after which compiling is worth its cost.
_WORTH_COMPILING = 1e6
#: These networks are so small that a thread needs this many atoms to be worth waking.
_ATOMS_PER_THREAD = 500

ACTION_AXES = (".N", ".N")


class BuiltinModel(ImplicitModel):
    """The networks of a built-in model file on a device."""

    def __init__(
        self, stored: ModelFile, device: torch.device, dtype: torch.dtype | None, compile: str
    ) -> None:
        assert isinstance(stored.networks, Networks)
        self.info, self.device = stored.info, device
        self.dtype = dtype or stored.networks.action.energy_scale.dtype
        self.networks = networks = stored.networks.to(device, self.dtype).requires_grad_(False)
        self.durations = networks.predictor.durations()
        self.action = Kernel(networks.action, ACTION_AXES, compile, 3 * _WORTH_COMPILING)
        self.predictor = Kernel(networks.predictor, (".N", ".N"), compile, _WORTH_COMPILING)
        self.corrector = Kernel(networks.corrector, (".N",), compile, _WORTH_COMPILING)
        axes = ("..N.K", ".", ".N", "..N")
        self.preconditioner = Kernel(Preconditioner(), axes, compile, 4 * _WORTH_COMPILING)
        self.margin = _MARGIN * float(networks.action.environment.velocity_scale)
        self.spring_radius = networks.architecture.spring_cutoff
        self.radius = networks.architecture.cutoff + self.margin
        # A search is made where free flight puts the midpoint, a margin or two from the true one.
        searched = self.radius + 2 * self.margin + _SKIN
        self.neighbours = NeighbourCache(len(self.info.numbers), searched, self.dtype, device)
        self.row_sizes = RowSizes()

    def bind(self, systems: Systems) -> StepMap:
        return _BuiltinStep(self, systems)

    def useful_threads(self, atoms: int) -> int:
        return min(super().useful_threads(atoms), max(1, atoms // _ATOMS_PER_THREAD))

    def needs_autograd(self, atoms: int) -> bool:
        kernels = (self.action, self.predictor, self.corrector, self.preconditioner)
        return not all(kernel.compiled_for(atoms) for kernel in kernels)


class _BuiltinStep(StepMap):
    """The networks take *states*: displacements and u = h·p/m, (2, 3, b·n) in Å."""

    def __init__(self, model: BuiltinModel, systems: Systems) -> None:
        self._model, self._systems = model, systems
        self._kinds = np.searchsorted(model.info.numbers, systems.numbers)
        self._step = model.info.timestep * FS
        step_over_mass = self._step / systems.masses
        self._to_lengths = torch.stack([torch.ones_like(step_over_mass), step_over_mass], 1)
        self._velocities = columns(step_over_mass * systems.momenta, model.dtype)
        mobility = (self._step * step_over_mass).expand_as(systems.momenta)
        mobility = mobility if systems.free is None else mobility * systems.free
        self._mobility = columns(mobility, model.dtype)
        self._flight = 0.5 * step_over_mass * systems.momenta
        self._pairs = StepRows(model.neighbours, model.row_sizes, self._kinds, systems, self._step)
        self._predict()

    def guess(self) -> Tensor:
        velocities = self._velocities + 0.5 * self._predicted[1]
        (forces,) = self._model.corrector(self._graph, velocities)
        forces = bounded(forces, self._model.networks.corrector.force_scale)
        forces = forces.unflatten(2, self._kinds.shape)
        forces = (forces - forces.mean(3, keepdim=True)).flatten(2)
        change = self._phase(self._predicted + 2 * self._newton(self._mobility * forces))
        return without_net_force(change, self._systems, self._step)

    def restart(self) -> Tensor:
        return self._phase(self._predicted)

    def increments(self, shift: Tensor) -> Tensor:
        masses, momenta = self._systems.masses, self._systems.momenta + shift[:, 1]
        velocities = columns(self._to_lengths[:, 1] * momenta, self._model.dtype)
        moves = columns(shift[:, 0] - self._centre, self._model.dtype)
        by_position, by_velocity, self._virial = self._model.action(self._graph, moves, velocities)
        self._momenta = momenta
        gradient = self._rows(torch.stack([by_velocity, by_position]))
        # Both sums vanish by symmetry; this removes what rounding in float32 leaves of them.
        gradient = self._step * (gradient - gradient.mean(2, keepdim=True))
        return torch.stack([self._step * (momenta + gradient[:, 0]) / masses, -gradient[:, 1]], 1)

    def precondition(self, residual: Tensor) -> Tensor:
        state = (residual * self._to_lengths).permute(1, 3, 0, 2).flatten(2)
        return self._phase(self._newton(state.to(self._model.dtype)))

    def covers(self, shift: Tensor) -> bool:
        if outran := 2 * float(self._moved(shift)) > self._model.margin:
            self._pairs.careful = True
            self._place_graph(shift[:, 0])
        return not outran

    def gauges(self, shift: Tensor) -> list[Tensor]:
        return [self._moved(shift), *self._pairs.gauges()]

    def review(self, gauges: list[np.ndarray]) -> Coverage:
        if not self._pairs.were_complete(gauges[1:]):
            self._pairs.careful = True
            self._predict()
            return Coverage.MENDED
        return Coverage.DOUBTFUL if 2 * gauges[0] > self._model.margin else Coverage.COMPLETE

    def impulse(self) -> Tensor:
        virial = self._virial.unflatten(2, self._kinds.shape).double().sum(3).permute(2, 0, 1)
        kinetic = self._momenta.mT @ (self._momenta / self._systems.masses)
        return self._model.info.timestep * (kinetic + 0.5 * (virial + virial.mT))

    def closest(self) -> Tensor:
        return self._graph.closest()

    def _newton(self, residual: Tensor) -> Tensor:
        model = self._model
        springs = (self._near, self._springs, model.durations, self._mobility)
        return model.preconditioner(*springs, residual)[0]

    def _predict(self) -> None:
        """This is needed even if another model guesses: it places S³'s graph and gives springs."""
        model = self._model
        self._near = self._pairs.near(self._flight, model.spring_radius, model.radius)
        self._predicted, self._springs = model.predictor(
            self._near, self._velocities, self._mobility
        )
        self._place_graph(self._phase(0.5 * self._predicted)[:, 0])

    def _place_graph(self, centre: Tensor) -> None:
        # A NaN must reach the solver, which reports it, and not the neighbour search.
        self._centre = centre.nan_to_num(0.0, 0.0, 0.0)
        self._graph = self._pairs.around(self._centre, self._model.radius)

    def _moved(self, shift: Tensor) -> Tensor:
        """Return how far the furthest atom is from where the graph was placed, in Å."""
        return (shift[:, 0] - self._centre).norm(dim=-1).amax()

    def _rows(self, state: Tensor) -> Tensor:
        """Turn the networks' (2, 3, b·n) into (b, 2, n, 3) in float64."""
        rows = state.unflatten(2, self._kinds.shape).permute(2, 0, 3, 1)
        return rows.to(torch.float64, memory_format=torch.contiguous_format)

    def _phase(self, state: Tensor) -> Tensor:
        return self._rows(state) / self._to_lengths
