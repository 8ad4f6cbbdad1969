"""The hard baseline: the explicit step's network as a plain potential, with velocity Verlet.

It runs on the same C++ kernel and is fitted by the same optimiser.
"""

import ctypes
import math
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from ase import Atoms

from ipi_symplectic.models.architecture import Architecture
from ipi_symplectic.models.builtin.energy import EnergyNetwork
from ipi_symplectic.models.builtin.explicit.network_kick import StaticEnvironment
from ipi_symplectic.models.builtin.graph import Graph, build_graph
from ipi_symplectic.models.native import build, library
from ipi_symplectic.training import calibration
from ipi_symplectic.training.optimizer import Soap
from ipi_symplectic.training.sorted_graph import sorted_graph
from ipi_symplectic.units import FS

#: The energy in eV that a readout of 1 stands for.
_UNIT = 0.1
Forces = Callable[[Atoms], np.ndarray]
#: A structure and its true forces, (n, 3) in eV/Å.
Sample = tuple[Atoms, np.ndarray]


class PlainPotential(EnergyNetwork):
    """A sum of atomic energies of the positions, for these atomic numbers."""

    def __init__(self, numbers: Sequence[int], shape: Architecture) -> None:
        environment = StaticEnvironment(len(numbers), shape.radial, shape.cutoff, shape.width)
        super().__init__(environment, len(numbers), shape.width, gain=1.0)
        self.numbers, self.shape = numbers, shape

    def unit(self) -> torch.Tensor:
        return torch.tensor(_UNIT)

    def graph(self, structures: Sequence[Atoms]) -> tuple[Graph, np.ndarray]:
        """Return one graph for all, and the row of each atom in it."""
        graphs = [
            build_graph(0 * a.numbers, 1, a.cell.array, a.positions, self.shape.cutoff, torch.float)
            for a in structures
        ]
        kinds = np.searchsorted(self.numbers, np.concatenate([a.numbers for a in structures]))
        return sorted_graph(graphs, kinds, len(self.numbers), torch.device("cpu"))

    def forces(self, graph: Graph, rows: np.ndarray) -> torch.Tensor:
        """Return (n, 3) in eV/Å."""
        at_rest = torch.zeros(3, len(graph.index))
        return -graph.derivatives(self, at_rest, at_rest)[0].T[rows]


def fitted(
    shape: Architecture, samples: Sequence[Sample], seconds: float, path: Path
) -> PlainPotential:
    """Fit forces for this much processor time, unless ``path`` holds such a fit."""
    torch.manual_seed(0)
    network = PlainPotential(np.unique(samples[0][0].numbers), shape)
    if not path.exists():
        graph, _ = network.graph([atoms for atoms, _ in samples[:: len(samples) // 40]])
        _, inner = calibration.radial_functions(
            shape.cutoff, 0.8 * graph.closest(), shape.radial, 0.11
        )
        network.environment.calibrate(graph, torch.ones(3, len(graph.index)), inner)
        calibration.apply_priors(network.environment)
        parameters, rng = list(network.parameters()), np.random.default_rng(0)
        optimizer, began = Soap(parameters, 0.25), time.process_time()
        while (done := (time.process_time() - began) / seconds) < 1:
            atoms, true = samples[rng.integers(len(samples))]
            errors = network.forces(*network.graph([atoms])) - torch.from_numpy(true).float()
            weights = torch.from_numpy(atoms.get_masses() ** -0.5).float()
            gradients = torch.autograd.grad((weights * errors.norm(dim=1)).mean(), parameters)
            rate = 0.011 * min(1, (optimizer.steps + 1) / 30) * (0.002 + (1 - done) ** 1.5)
            optimizer.step(torch.cat([part.flatten() for part in gradients]), rate, 0.1)
        torch.save(network.state_dict(), path)
    network.load_state_dict(torch.load(path))
    return network.requires_grad_(False)


def in_the_kernel(network: PlainPotential, path: Path, trial: Atoms) -> Forces:
    """Compile plain_potential.cpp as the step is compiled, and return its forces.

    :param trial: a structure on which those must be torch's.
    """
    if not path.exists():
        flags = build.INSTRUCTION_FLAGS[library.usable_instructions()[0]]
        build.compile_library(path, flags, Path(__file__).with_suffix(".cpp"))
    kernel, state = ctypes.CDLL(str(path.resolve())), network.state_dict()
    weights = [library.SymWeight(k.encode(), w.data_ptr(), w.numel()) for k, w in state.items()]
    kernel.plain_create.restype = ctypes.c_void_p
    kernel.plain_forces.argtypes = [ctypes.c_void_p, ctypes.c_int64, *[ctypes.c_void_p] * 4]
    listed = (library.SymWeight * len(weights))(*weights)
    sizes = (len(weights), len(network.numbers), network.shape.radial, network.shape.width)
    handle = kernel.plain_create(listed, *sizes, ctypes.c_float(_UNIT))

    def forces(atoms: Atoms) -> np.ndarray:
        found = np.empty_like(atoms.positions)
        kinds = np.searchsorted(network.numbers, atoms.numbers).astype(np.int32)
        arrays = (kinds, atoms.cell.array, atoms.positions, found)
        kernel.plain_forces(handle, len(atoms), *(array.ctypes.data for array in arrays))
        return found

    np.testing.assert_allclose(forces(trial), network.forces(*network.graph([trial])), atol=1e-3)
    return forces


def verlet(atoms: Atoms, forces: Forces, step: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the positions and the momenta after each step of ``step`` fs."""
    moved, p, masses = atoms.copy(), atoms.get_momenta(), atoms.get_masses()[:, None]
    force = forces(moved)
    while True:
        p = p + 0.5 * step * FS * force
        moved.positions += step * FS * p / masses
        force = forces(moved)
        p = p + 0.5 * step * FS * force
        yield moved.positions, p


def step_of_error(steps: Sequence[float], errors: Sequence[float], wanted: float) -> float:
    """Return the Verlet step with this error; it need not divide the step that it is set against.

    :param steps: in falling order. If none is as accurate, it gets that of the best error.
    """
    best = int(np.argmin(errors))
    logs = (np.log(values[: best + 1][::-1]) for values in (errors, steps))
    return math.exp(np.interp(math.log(wanted), *logs))
