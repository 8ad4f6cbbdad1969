"""The hard baseline: a network like S³'s, trained as a potential and run with velocity Verlet."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from ase import Atoms
from ase.calculators.emt import EMT
from systems import ALUMINIUM, advance, crystal, request, thermalised
from throughput import row, seconds
from torch import Tensor, nn

from ipi_symplectic import Stepper, load_model
from ipi_symplectic.data.dataset import read_dataset
from ipi_symplectic.models.builtin.compiled import Kernel
from ipi_symplectic.models.builtin.dense import Perceptron
from ipi_symplectic.models.builtin.environment import Environment
from ipi_symplectic.models.builtin.graph import Graph, build_graph, concatenate
from ipi_symplectic.models.builtin.moments import Group, tensor_harmonics
from ipi_symplectic.models.builtin.neighbours import NeighbourCache
from ipi_symplectic.training.optimizer import Soap
from ipi_symplectic.units import FS

CUTOFF, WIDTH, RADIAL = 5.6, 64, 9
_FRAMES, _STEPS = 720, 2500


class StaticEnvironment(Environment):
    """That of S³ less all that depends on the velocities, which a potential would only pay for."""

    def layout(self, width: int) -> list[Group]:
        return [Group(1, 4, 24), Group(3, 3, 44), Group(6, 1, 12), Group(7, 1, 8)]

    def pair_functions(self, direction: Tensor, force: Tensor, velocity: Tensor) -> list[Tensor]:
        pull = (direction * force).sum(0, True)
        scalars = [torch.ones_like(pull), pull, pull * pull, force.square().sum(0, True)]
        return [*scalars, direction, force, pull * direction, *tensor_harmonics(direction)]


class PlainPotential(nn.Module):
    """Maps a graph and zero displacements, (3, N), to forces in eV/Å."""

    def __init__(self) -> None:
        super().__init__()
        self.environment = StaticEnvironment(1, RADIAL, CUTOFF, WIDTH)
        self.readout = Perceptron(1, self.environment.size, WIDTH, 1, gain=1.0)

    def forward(self, graph: Graph, displacements: Tensor) -> Tensor:
        with torch.enable_grad():
            displacements = displacements.detach().requires_grad_()
            invariants, _ = self.environment(graph.moved(displacements), displacements.detach())
            energy = 0.05 * self.readout(invariants, graph.species).sum()
            return -torch.autograd.grad(energy, displacements, create_graph=self.training)[0]


def trained(data: Path, path: Path) -> PlainPotential:
    """Fit EMT's forces on frames of the data set, unless ``path`` holds such a fit."""
    torch.manual_seed(0)
    network = PlainPotential()
    if not path.exists():
        trajectories, samples = read_dataset(data).trajectories, []
        for trajectory in trajectories:
            stride = len(trajectory.positions) * len(trajectories) // _FRAMES
            for positions in trajectory.positions[::stride]:
                atoms = Atoms(trajectory.numbers, positions, cell=trajectory.cell, pbc=True)
                kinds = 0 * atoms.numbers
                graph = build_graph(kinds, 1, trajectory.cell, positions, CUTOFF, torch.float32)
                samples.append((graph, torch.tensor(EMT().get_forces(atoms).T).float()))
        graph = concatenate([graph for graph, _ in samples[::10]])
        network.environment.calibrate(graph, torch.ones(3, len(graph.index)), graph.closest())
        parameters, rng = list(network.parameters()), np.random.default_rng(0)
        optimizer = Soap(parameters)
        for step in range(_STEPS):
            graphs, forces = zip(
                *(samples[k] for k in rng.integers(len(samples), size=2)), strict=True
            )
            target = torch.cat(forces, 1)
            loss = (network(concatenate(list(graphs)), 0 * target) - target).norm(dim=0).mean()
            rate = 0.01 * min(1, (step + 1) / 100) * (0.002 + (1 - step / _STEPS) ** 1.5)
            optimizer.step(torch.autograd.grad(loss, parameters), rate)
        torch.save(network.state_dict(), path)
    network.load_state_dict(torch.load(path))
    return network.eval().requires_grad_(False)


class Verlet:
    """Velocity Verlet with that network, compiled, and with the stepper's own neighbour lists."""

    def __init__(self, network: PlainPotential, device: torch.device) -> None:
        self._kernel = Kernel(network.to(device), (".N",), "on", 0)
        self._neighbours = NeighbourCache(1, CUTOFF + 1.2, torch.float32, device)

    def forces(self, atoms: Atoms) -> np.ndarray:
        """Return the forces, (n, 3) in eV/Å."""
        state = (0 * atoms.numbers, atoms.cell.array, atoms.positions)
        graph = self._neighbours.graph(*(array[None] for array in state), CUTOFF)
        (forces,) = self._kernel(graph, graph.vectors.new_zeros(3, len(atoms)))
        return forces.T.double().cpu().numpy()


def verlet(
    atoms: Atoms, forces: Callable[[Atoms], np.ndarray], step: float, count: int
) -> np.ndarray:
    """Return the change of the momenta over ``count`` steps of ``step`` fs."""
    moved, p, masses = atoms.copy(), atoms.get_momenta(), atoms.get_masses()[:, None]
    force = forces(moved)
    for _ in range(count):
        p = p + 0.5 * step * FS * force
        moved.positions += step * FS * p / masses
        force = forces(moved)
        p = p + 0.5 * step * FS * force
    return p - atoms.get_momenta()


def measure(device: str, data: Path, folder: Path) -> list[dict]:
    """Find the longest Verlet step whose error over 30 fs is no larger than ours; time both."""
    model = load_model(ALUMINIUM, device=device, compile="on")
    stepper, plain = Stepper(model), Verlet(trained(data, folder / "plain.pt"), model.device)
    states = [thermalised(crystal(), model, seed=seed) for seed in range(4)]
    exact = np.array([verlet(atoms, EMT().get_forces, 1.0, 30) for atoms in states])

    def error(changes: list[np.ndarray]) -> float:
        return float(np.linalg.norm(changes - exact) / np.linalg.norm(exact))

    ours = error([stepper.step(request(atoms, model)).dp for atoms in states])
    errors = {n: error([verlet(a, plain.forces, 30 / n, n) for a in states]) for n in range(1, 11)}
    count = min((n for n in errors if errors[n] <= ours), default=0)
    if not count:
        return [row("plain potential", math.nan, "", f"never within our error of {ours:.2%}")]
    batch = [request(states[0], model)]
    long, short = seconds(
        lambda: advance(stepper, batch, 30),
        lambda: verlet(states[0], plain.forces, 30 / count, 30 * count),
    )
    detail = (
        f"Δp error {ours:.2%} in {long / 0.03:.1f} ms, against {errors[count]:.2%} with "
        f"{30 / count:.3g} fs steps in {short / 0.03:.1f} ms for 30 fs; both without i-PI"
    )
    return [row("speed against a like-sized plain potential with Verlet", short / long, "", detail)]
