"""A metatomic model at work.

A direct model outputs the new q and p. An S³ model takes the midpoint, and outputs Δq and Δp under
the same names.
"""

import functools
import warnings
from pathlib import Path

import numpy as np
import torch
from metatensor.torch import Labels, TensorBlock, TensorMap
from metatomic.torch import ModelEvaluationOptions, ModelOutput, NeighborListOptions, System
from torch import Tensor

from ipi_symplectic.errors import ModelError
from ipi_symplectic.models.in_torch import ImplicitModel, StepMap, Systems
from ipi_symplectic.models.metatomic import hub, reading
from ipi_symplectic.models.metatomic.springs import FittedSprings
from ipi_symplectic.models.validity import MASS_TOLERANCE
from ipi_symplectic.neighbours import find_pairs
from ipi_symplectic.units import FS

#: The springs that matter join an atom to at most about twice this many neighbours.
_NEAR_PAIRS = 10
_SAMPLES = ["first_atom", "second_atom", "cell_shift_a", "cell_shift_b", "cell_shift_c"]
_UNITS = {"momentum": "(eV*u)^(1/2)", "mass": "u"}
#: A search for S³ reaches this far beyond the cut-off in Å, for the moves of the solve.
_SKIN = 1.0


@functools.cache
def axis(name: str, size: int, device: torch.device) -> Labels:
    """Return ``Labels.range`` on a device; making it anew for each evaluation is slow."""
    return Labels.range(name, size).to(device)


class Edges:
    """Each pair within the cut-off and the skin of ``positions``, (n, 3), taken once; all in Å.

    :ivar near: the indices of the shortest pairs, which are no longer than ``near_radius``.
    """

    def __init__(self, positions: Tensor, cell: np.ndarray, cutoff: float, skin: float) -> None:
        *found, distances = find_pairs(
            positions.cpu().numpy(), cell, cutoff + skin, "PSd", threads=torch.get_num_threads()
        )
        pairs, shifts = (array.astype(np.int32) for array in found)
        self.positions, self._skin, self.near_radius = positions, skin, cutoff
        if len(distances) > (most := _NEAR_PAIRS * len(positions)):
            self.near_radius = min(cutoff, float(np.partition(distances, most)[most]))
        near = np.flatnonzero(distances < self.near_radius)
        arrays = [
            near,
            pairs.T.astype(np.int64, order="C"),
            np.hstack([pairs, shifts]),
            shifts @ cell,
        ]
        self.near, ends, self._samples, self._offsets = (
            torch.as_tensor(array, device=positions.device) for array in arrays
        )
        self.first, self.second = ends.unbind()

    def vectors(self, positions: Tensor) -> Tensor:
        """Return the vector of each pair, (pairs, 3) in Å."""
        starts, ends = (positions.index_select(0, k) for k in (self.first, self.second))
        return ends - starts + self._offsets

    def cover(self, positions: Tensor) -> bool:
        """Say whether no other pair can have come within the cut-off."""
        return not 2 * float((positions - self.positions).norm(dim=1).max()) > self._skin

    def block(
        self, positions: Tensor, options: NeighborListOptions, dtype: torch.dtype
    ) -> TensorBlock:
        """Return the neighbour list that a model asked for."""
        vectors, samples = self.vectors(positions), self._samples
        # The length of a pruned list depends on the data, so a GPU must report it to the host.
        if options.strict or vectors.device.type == "cpu":
            inside = (vectors.norm(dim=1) < options.cutoff).nonzero()[:, 0]
            vectors, samples = vectors.index_select(0, inside), samples.index_select(0, inside)
        if options.full_list:
            mirrored = torch.cat([samples[:, :2].flip(1), -samples[:, 2:]], 1)
            vectors, samples = torch.cat([vectors, -vectors]), torch.cat([samples, mirrored])
        return TensorBlock(
            vectors.to(dtype)[:, :, None],
            Labels(_SAMPLES, samples, assume_unique=True),
            [axis("xyz", 3, vectors.device)],
            axis("distance", 1, vectors.device),
        )


class MetatomicModel(ImplicitModel):
    """One network from an exported file, a checkpoint or the hub: S³ if ``action``, else direct."""

    def __init__(
        self,
        source: str,
        action: bool,
        device: torch.device,
        dtype: torch.dtype | None,
        symmetrize: bool,
    ) -> None:
        path = hub.download(source, action) if hub.is_hub_name(source) else Path(source)
        name = Path(source).name
        self.network = reading.open_model(path, name)
        self._outputs = reading.output_names(self.network, name)
        self.info = reading.describe(self.network, name, action, symmetrize)
        reading.require_support(self.network, name, device)
        self.required_masses = {} if reading.takes_any_masses(self.network) else self.info.masses
        self.device, self.symmetrize = device, symmetrize and action
        self.dtype = dtype or getattr(torch, self.network.capabilities().dtype)
        self.network.module.to(self.dtype)
        self.network.to(device)
        for parameter in self.network.parameters():
            parameter.requires_grad_(False)
        self.lists = self.network.requested_neighbor_lists()
        self.cutoff = max((options.cutoff for options in self.lists), default=0.0)
        outputs = {key: ModelOutput(sample_kind="atom") for key in self._outputs}
        self._options = ModelEvaluationOptions(length_unit="angstrom", outputs=outputs)

    def bind(self, systems: Systems) -> StepMap:
        return _MetatomicStep(self, systems)

    def evaluate(self, systems: list[System]) -> Tensor:
        """Return both outputs for systems of n atoms each, (systems, 2, n, 3) in float64."""
        try:
            # TorchScript's optimiser would work anew for each length of a neighbour list.
            with torch.set_grad_enabled(self.info.has_action), torch.jit.optimized_execution(False):
                outputs = self.network(systems, self._options, check_consistency=False)
        except (RuntimeError, ValueError, torch.jit.Error) as error:
            reason = str(error).strip().rpartition("\n")[2]
            raise ModelError(
                f"the model {self.info.name} failed on this system: {reason}"
            ) from error
        values = [outputs[key].block().values.detach() for key in self._outputs]
        return torch.stack([v.reshape(len(systems), -1, 3) for v in values], 1).double()


class _MetatomicStep(StepMap):
    def __init__(self, model: MetatomicModel, systems: Systems) -> None:
        self._model, self._systems = model, systems
        self._step, self._positions = model.info.timestep * FS, systems.positions
        self._edges: list[Edges] = []
        self._springs: list[FittedSprings] = []
        self._evaluated: tuple[Tensor, Tensor] | None = None
        self._present = [np.unique(numbers, return_inverse=True) for numbers in systems.numbers]
        stored = [[model.required_masses.get(z, np.nan) for z in row] for row in systems.numbers]
        arrays = [
            systems.numbers.astype(np.int32),
            np.asarray(systems.cells.any(axis=2)),
            np.array([kinds for _, kinds in self._present]),
            np.array(stored)[:, :, None],
        ]
        self._types, self._periodic, self._kinds, masses = (
            torch.as_tensor(array, device=model.device) for array in arrays
        )
        # metatrain's models refuse masses that are 1e-5 off their own, as i-PI's table often is.
        # The direct model of a pair may be as far again from the masses that were validated.
        alike = (masses - systems.masses).abs() <= 2 * MASS_TOLERANCE * masses
        self._masses = masses.where(alike, systems.masses)
        self._cells = systems.boxes.where(self._periodic[:, :, None], 0).to(model.dtype)
        if model.lists:
            # In float32, atoms that are many cells away would lose the digits of their distances.
            fractions = torch.linalg.solve_ex(systems.boxes, self._positions, left=False).result
            wraps = fractions.floor().where(self._periodic[:, None], 0)
            self._positions = self._positions - wraps @ systems.boxes
        atoms = torch.arange(systems.numbers.shape[1], device=model.device)
        self._samples = Labels(
            ["system", "atom"], torch.stack([0 * atoms, atoms], 1), assume_unique=True
        )

    def guess(self) -> Tensor:
        masses, momenta = self._systems.masses, self._systems.momenta
        if self._model.info.has_action:
            return torch.stack([self._step * momenta / masses, torch.zeros_like(momenta)], 1)
        self._search(self._positions, skin=0.0)
        start = torch.stack([self._positions, momenta], 1)
        ends = self._model.evaluate(self._as_systems(self._positions, [momenta]))
        return ends - start.to(self._model.dtype)

    def prepare(self, shift: Tensor) -> None:
        self._search(self._positions + shift[:, 0].nan_to_num(0.0, 0.0, 0.0), _SKIN)

    def increments(self, shift: Tensor) -> Tensor:
        positions, momenta = self._positions + shift[:, 0], self._systems.momenta + shift[:, 1]
        signed = [momenta, -momenta] if self._model.symmetrize else [momenta]
        change = self._model.evaluate(self._as_systems(positions, signed))
        if self._model.symmetrize:
            # S³(p̄) and S³(−p̄) are averaged, so Δq keeps its odd part and Δp its even part.
            forward, backward = change[0::2], change[1::2]
            change = torch.stack(
                [forward[:, 0] - backward[:, 0], forward[:, 1] + backward[:, 1]], 1
            )
            change = change / 2
        self._evaluated = positions, change[:, 1]
        return change

    def precondition(self, residual: Tensor) -> Tensor | None:
        if self._evaluated is None or not self._edges:
            return None
        if not self._springs:
            self._springs = [
                self._fit_springs(k, *state)
                for k, state in enumerate(zip(*self._evaluated, strict=True))
            ]
        return torch.stack([s.newton(r) for s, r in zip(self._springs, residual, strict=True)])

    def covers(self, shift: Tensor) -> bool:
        positions = self._positions + shift[:, 0]
        covered = all(edges.cover(q) for edges, q in zip(self._edges, positions, strict=False))
        if not covered:
            self.prepare(shift)
        return covered

    def _search(self, positions: Tensor, skin: float) -> None:
        if self._model.lists:
            pairs = zip(positions, self._systems.cells, strict=True)
            self._edges = [Edges(q, cell, self._model.cutoff, skin) for q, cell in pairs]

    def _fit_springs(self, k: int, positions: Tensor, kicks: Tensor) -> FittedSprings:
        edges = self._edges[k]
        return FittedSprings(
            pairs=(edges.first[edges.near], edges.second[edges.near]),
            vectors=edges.vectors(positions)[edges.near],
            cutoff=edges.near_radius,
            kinds=self._kinds[k],
            species=len(self._present[k][0]),
            masses=self._systems.masses[k],
            step=self._step,
            kicks=kicks,
        )

    def _as_systems(self, positions: Tensor, signed: list[Tensor]) -> list[System]:
        """Return each system once for each set of momenta."""
        model, systems = self._model, []
        for k, q in enumerate(positions):
            blocks = [self._edges[k].block(q, options, model.dtype) for options in model.lists]
            for momenta in signed:
                system = System(
                    self._types[k], q.to(model.dtype), self._cells[k], self._periodic[k]
                )
                for options, block in zip(model.lists, blocks, strict=True):
                    system.add_neighbor_list(options, block)
                self._attach(system, "momentum", momenta[k, :, :, None])
                self._attach(system, "mass", self._masses[k])
                systems.append(system)
        return systems

    def _attach(self, system: System, name: str, values: Tensor) -> None:
        device = values.device
        components = [axis("xyz", 3, device)] if values.dim() == 3 else []
        properties = axis(name, 1, device)
        block = TensorBlock(values.to(self._model.dtype), self._samples, components, properties)
        data = TensorMap(axis("_", 1, device), [block])
        data.set_info("unit", _UNITS[name])
        system.add_data(name, data)
        # A model from before the names changed reads the old one, and cannot ask for it.
        with warnings.catch_warnings(action="ignore"):
            system.add_data(reading.SPELLINGS[name], data, _private_warn_on_deprecated=False)
