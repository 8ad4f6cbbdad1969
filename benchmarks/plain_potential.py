"""The hard baseline: a network like S³'s, trained as a potential and run with velocity Verlet.

It has the cut-off, the radial functions, the width and the C++ kernel of ``al-emt-30fs``.
"""

import ctypes
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from ase import Atoms
from ase.calculators.emt import EMT
from systems import ALUMINIUM, advance, crystal, request, thermalised
from timing import row, seconds
from torch import Tensor

from ipi_symplectic import Stepper, load_model
from ipi_symplectic.models.builtin.energy import EnergyNetwork
from ipi_symplectic.models.builtin.environment import Environment
from ipi_symplectic.models.builtin.graph import Graph, build_graph, concatenate
from ipi_symplectic.models.builtin.moments import Group, tensor_harmonics
from ipi_symplectic.models.catalogue import shipped_models
from ipi_symplectic.models.interface import Model
from ipi_symplectic.models.native import build, library
from ipi_symplectic.models.storage import read_stored
from ipi_symplectic.training.optimizer import Memory, Soap
from ipi_symplectic.units import FS

SHAPE = read_stored(shipped_models()[ALUMINIUM]).architecture
_UNIT, _FRAMES, _STEPS = 0.05, 300, 2000
#: The numbers of Verlet steps in 30 fs that are tried.
_COUNTS = (2, 3, 4, 5, 6, 8, 12)
Forces = Callable[[Atoms], np.ndarray]


class StaticEnvironment(Environment):
    """That of S³ less all that depends on the velocities, which a potential would only pay for."""

    def layout(self, width: int) -> list[Group]:
        scalars, vectors, _, _, *harmonics = super().layout(width)
        return [scalars._replace(kinds=4), vectors._replace(kinds=3), *harmonics]

    def pair_functions(self, direction: Tensor, force: Tensor, velocity: Tensor) -> list[Tensor]:
        pull = (direction * force).sum(0, True)
        scalars = [torch.ones_like(pull), pull, pull * pull, force.square().sum(0, True)]
        return [*scalars, direction, force, pull * direction, *tensor_harmonics(direction)]


class PlainPotential(EnergyNetwork):
    """Maps a graph to forces, (3, N) in eV/Å."""

    def __init__(self) -> None:
        environment = StaticEnvironment(1, SHAPE.radial, SHAPE.cutoff, SHAPE.width)
        super().__init__(environment, 1, SHAPE.width, gain=1.0)

    def unit(self) -> Tensor:
        return torch.tensor(_UNIT)

    def forward(self, graph: Graph) -> Tensor:
        moves = graph.vectors.new_zeros(3, len(graph.index)).requires_grad_()
        energy = self.energies(graph.moved(moves), moves.detach()).sum()
        return -torch.autograd.grad(energy, moves, create_graph=self.training)[0]


def _graph(atoms: Atoms) -> Graph:
    state = (atoms.cell.array, atoms.positions)
    return build_graph(0 * atoms.numbers, 1, *state, SHAPE.cutoff, torch.float32)


def trained(model: Model, path: Path) -> PlainPotential:
    """Fit EMT's forces on states from 300 to 700 K, unless ``path`` holds such a fit."""
    torch.manual_seed(0)
    network = PlainPotential()
    if not path.exists():
        temperatures = enumerate(np.linspace(300, 700, _FRAMES), start=100)
        frames = [thermalised(crystal(), model, kelvin, seed) for seed, kelvin in temperatures]
        samples = [(_graph(a), torch.tensor(EMT().get_forces(a).T).float()) for a in frames]
        graph = concatenate([graph for graph, _ in samples[::5]])
        network.environment.calibrate(graph, torch.ones(3, len(graph.index)), graph.closest())
        parameters, rng = list(network.parameters()), np.random.default_rng(0)
        optimizer = Soap(parameters, Memory(0.95, 0.99, 25))
        for step in range(_STEPS):
            graphs, forces = zip(*(samples[k] for k in rng.integers(_FRAMES, size=2)), strict=True)
            loss = (network(concatenate(list(graphs))) - torch.cat(forces, 1)).norm(dim=0).mean()
            rate = 0.01 * min(1, (step + 1) / 100) * (0.002 + (1 - step / _STEPS) ** 1.5)
            gradients = torch.autograd.grad(loss, parameters)
            optimizer.step(torch.cat([part.flatten() for part in gradients]), rate)
        torch.save(network.state_dict(), path)
    network.load_state_dict(torch.load(path))
    return network.eval().requires_grad_(False)


def in_the_kernel(network: PlainPotential, path: Path) -> Forces:
    """Compile plain_potential.cpp as the step is compiled, and return its forces."""
    flags = build.INSTRUCTION_FLAGS[library.usable_instructions()[0]]
    build.compile_library(path, flags, Path(__file__).with_suffix(".cpp"))
    kernel, state = ctypes.CDLL(str(path.resolve())), network.state_dict()
    weights = [library.Weight(name.encode(), w.data_ptr(), w.numel()) for name, w in state.items()]
    kernel.plain_create.restype = ctypes.c_void_p
    kernel.plain_forces.argtypes = [ctypes.c_void_p, ctypes.c_int64, *[ctypes.c_void_p] * 3]
    listed = (library.Weight * len(weights))(*weights)
    sizes = (len(weights), SHAPE.radial, SHAPE.width)
    handle = kernel.plain_create(listed, *sizes, ctypes.c_float(_UNIT))

    def forces(atoms: Atoms) -> np.ndarray:
        found = np.empty_like(atoms.positions)
        arrays = (atoms.cell.array, atoms.positions, found)
        kernel.plain_forces(handle, len(atoms), *(array.ctypes.data for array in arrays))
        return found

    return forces


def verlet(atoms: Atoms, forces: Forces, step: float, count: int) -> np.ndarray:
    """Return the change of the momenta over ``count`` steps of ``step`` fs."""
    moved, p, masses = atoms.copy(), atoms.get_momenta(), atoms.get_masses()[:, None]
    force = forces(moved)
    for _ in range(count):
        p = p + 0.5 * step * FS * force
        moved.positions += step * FS * p / masses
        force = forces(moved)
        p = p + 0.5 * step * FS * force
    return p - atoms.get_momenta()


def measure(folder: Path) -> list[dict]:
    """Find the Verlet step whose error over 30 fs equals ours, and time both for 864 atoms."""
    model = load_model(ALUMINIUM, device="cpu")
    network, stepper = trained(model, folder / "plain.pt"), Stepper(model)
    plain = in_the_kernel(network, folder / "plain.so")
    states = [thermalised(crystal(), model, seed=seed) for seed in range(4)]
    np.testing.assert_allclose(plain(states[0]), network(_graph(states[0])).T, atol=1e-4)
    true = EMT().get_forces
    exact = np.array([verlet(atoms, true, 0.5, 60) for atoms in states])

    def error(changes: list[np.ndarray]) -> float:
        return float(np.linalg.norm(changes - exact) / np.linalg.norm(exact))

    def curve(forces: Forces) -> list[float]:
        return [error([verlet(a, forces, 30 / n, n) for a in states]) for n in _COUNTS]

    errors = {"symplectic": error([stepper.step(request(atoms, model)).dp for atoms in states])}
    curves = {"plain": curve(plain), "exact": curve(true), "steps": [30 / n for n in _COUNTS]}
    # The baseline may take any step, and not only one that divides 30 fs.
    logs = (np.log(curves[name][::-1]) for name in ("plain", "steps"))
    step = float(np.exp(np.interp(np.log(errors["symplectic"]), *logs)))

    atoms = thermalised(crystal(6), model)
    run = [request(atoms, model)]
    tasks = (lambda: advance(stepper, run, 10), lambda: verlet(atoms, plain, step, 39))
    solved, call = seconds(*tasks, turns=3) * 1e6 / len(atoms) / np.c_[[10, 40]]
    detail = (
        f"both have a Δp error of {errors['symplectic']:.1%}: ours takes {np.median(solved):.1f} "
        f"µs per atom for 30 fs, and Verlet {np.median(call):.1f} µs for {step:.1f} fs"
    )
    costs = {"symplectic": np.median(solved), "plain": np.median(call)}
    measure = "speed over the same kernel as a plain potential with Verlet, at equal accuracy"
    ratios = (call / step) / (solved / 30)
    return [row(measure, ratios, detail, errors=errors, curves=curves, costs=costs)]
