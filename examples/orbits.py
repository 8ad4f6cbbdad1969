"""The paper's one-body and three-body orbits, with its settings and MLPs, on the driver's solver.

    python examples/orbits.py [one-body] [three-body] [--dir work/orbits]

Each problem trains two networks, which takes some minutes, and draws ``<problem>.png``. Networks
that are already in the folder are reused.
"""

import argparse
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from record import record
from torch import Tensor, nn
from tqdm import trange

from ipi_symplectic import MidpointEquation, SolverSettings, Status, solve

ROOT3 = math.sqrt(3)
Weights = list[Tensor]


@dataclass(frozen=True)
class Problem:
    """Unit masses and G = 1. A state is (2, bodies, 2): positions, then momenta.

    :param length: the unit in which the networks get positions. It must resolve the closest
        approach: Adam's small steps cannot grow the first layer's weights enough by themselves.
    :param by_kick: draw pairs in proportion to their |Δp|. An eccentric orbit passes its closest
        point in one pair of a hundred, and that is where its energy is lost.
    """

    start: list[list[list[float]]]
    small_step: float
    small_steps: int
    lag: int
    long_steps: int
    length: float = 1.0
    by_kick: bool = False

    def separations(self, q: np.ndarray) -> np.ndarray:
        """Return the vectors to each body from those that attract it, (..., bodies, others, 2)."""
        if q.shape[-2] == 1:
            return q[..., None, :]
        return np.stack([q - np.roll(q, k, axis=-2) for k in (1, 2)], axis=-2)

    def energy(self, states: np.ndarray) -> np.ndarray:
        """Return the total energy of each state in (steps, 2, bodies, 2)."""
        attraction = (1 / np.linalg.norm(self.separations(states[:, 0]), axis=-1)).sum((1, 2))
        return (states[:, 1] ** 2).sum((1, 2)) / 2 - attraction / min(2, states.shape[2])

    def verlet(self, step: float, count: int) -> np.ndarray:
        """Return the states of velocity Verlet."""

        def force(q: np.ndarray) -> np.ndarray:
            vectors = self.separations(q)
            return -(vectors * (vectors * vectors).sum(-1, keepdims=True) ** -1.5).sum(-2)

        states = np.empty((count + 1, *np.shape(self.start)))
        states[0] = q, p = np.array(self.start)
        pull = force(q)
        for k in range(count):
            q = q + step * (p + step / 2 * pull)
            before, pull = pull, force(q)
            p = p + step / 2 * (before + pull)
            states[k + 1] = q, p
        return states


PROBLEMS = {
    "one-body": Problem(
        [[[0.5, 1.0]], [[0.0, 1.0]]], 0.001, 100_000, 64, 312, length=0.15, by_kick=True
    ),
    "three-body": Problem(
        [
            [[1.0, 0.0], [-0.5, ROOT3 / 2], [-0.5, -ROOT3 / 2]],
            [[0.0, 0.5], [-ROOT3 / 4, -0.25], [ROOT3 / 4, -0.25]],
        ],
        *(0.0001, 200_000, 256, 4000),
    ),
}


def perceptron(inputs: int, outputs: int) -> Weights:
    """Return new weights for the paper's network: two hidden layers of 128."""
    layers = [nn.Linear(inputs, 128), nn.Linear(128, 128), nn.Linear(128, outputs)]
    return [weight.detach() for layer in layers for weight in layer.parameters()]


def network(weights: Weights, states: Tensor) -> Tensor:
    """Apply it, with SiLU between the layers."""
    values = nn.functional.linear(states.flatten(1), *weights[:2])
    for layer in (weights[2:4], weights[4:]):
        values = nn.functional.linear(values * values.sigmoid(), *layer)
    return values


def direct_change(weights: Weights, states: Tensor) -> Tensor:
    """Return the direct model's (Δq, Δp)."""
    return network(weights, states).view_as(states)


def increments(weights: Weights, midpoints: Tensor) -> Tensor:
    """Return (∂S³/∂p̄, −∂S³/∂q̄), with S³ the mean of the network at p̄ and at −p̄."""

    def action(q: Tensor, p: Tensor) -> Tensor:
        both = torch.cat([torch.stack([q, p], 1), torch.stack([q, -p], 1)])
        return network(weights, both).sum() / 2

    by_q, by_p = torch.func.grad(action, (0, 1))(*midpoints.unbind(1))
    return torch.stack([by_p, -by_q], 1)


def fit(
    weights: Weights,
    predict: Callable[[Weights, Tensor], Tensor],
    inputs: np.ndarray,
    changes: np.ndarray,
    epochs: int,
    problem: Problem,
) -> Weights:
    """Adam on batches of 8, each pair turned at random, the rate falling by 0.7 in 10,000 steps."""
    units = torch.tensor([problem.length, 1.0]).repeat_interleave(inputs[0, 0].size)
    means, squares = ([torch.zeros_like(weight) for weight in weights] for _ in range(2))

    def rescaled(weights: Weights) -> Weights:
        return [weights[0] / units, *weights[1:]]

    def loss(weights: Weights, batch: Tensor) -> Tensor:
        return (predict(rescaled(weights), batch[:, 0]) - batch[:, 1]).abs().mean()

    # Half a million tiny steps are all overhead, so the gradient and Adam are compiled as one.
    @torch.compile(dynamic=False)
    def descend(batch: Tensor, step: Tensor) -> None:
        step += 1
        rate = 1e-3 * 0.7 ** (step // 10_000) * (1 - 0.999**step).sqrt() / (1 - 0.9**step)
        gradients = torch.func.grad(loss)(weights, batch)
        for weight, gradient, mean, square in zip(weights, gradients, means, squares, strict=True):
            mean.lerp_(gradient, 0.1)
            square.lerp_(gradient * gradient, 0.001)
            weight -= rate * mean / (square.sqrt() + 1e-8)

    pairs, step = torch.tensor(np.stack([inputs, changes], 1)).float(), torch.zeros(())
    for _ in trange(epochs, desc=predict.__name__, unit=" epochs"):
        turns = torch.polar(torch.ones(len(pairs)), 2 * math.pi * torch.rand(len(pairs)))
        turned = torch.view_as_real(torch.view_as_complex(pairs) * turns[:, None, None, None])
        order = torch.randperm(len(pairs))
        if problem.by_kick:
            order = torch.multinomial(pairs[:, 1, 1].norm(dim=(1, 2)), len(pairs), replacement=True)
        for batch in turned[order[: len(pairs) // 8 * 8]].split(8):
            descend(batch, step)
    return rescaled(weights)


def trained(problem: Problem, path: Path, epochs: int) -> dict[str, Weights]:
    """Return the direct and S³ networks in float64, training whichever ``path`` lacks."""
    size, states = np.size(problem.start), problem.verlet(problem.small_step, problem.small_steps)
    starts, changes = states[: -problem.lag], states[problem.lag :] - states[: -problem.lag]
    tasks = {
        "direct": (direct_change, starts, size),
        "action": (increments, starts + changes / 2, 1),
    }
    networks = {}
    for name, (predict, inputs, outputs) in tasks.items():
        stored = path.with_name(f"{path.name}-{name}-{epochs}.pt")
        if not stored.exists():
            torch.manual_seed(0)
            weights = perceptron(size, outputs)
            weights = fit(weights, predict, inputs, changes, epochs, problem)
            torch.save(weights, stored)
        networks[name] = [weight.double() for weight in torch.load(stored)]
    return networks


def run(problem: Problem, networks: dict[str, Weights], settings: SolverSettings) -> np.ndarray:
    """Return the states of a learned run, up to a solve that fails."""
    states = [torch.tensor([problem.start], dtype=torch.float64)]
    masses = torch.ones_like(states[0][:, 0, :, :1])
    for _ in range(problem.long_steps):
        equation = MidpointEquation(
            lambda shift: increments(networks["action"], states[-1] + shift),
            masses,
            problem.lag * problem.small_step,
        )
        solution = solve(equation, direct_change(networks["direct"], states[-1]), settings)
        if solution.status != Status.SOLVED:
            print(f"the solve failed at step {len(states)}")
            break
        states.append(states[-1] + solution.change)
    return torch.cat(states).numpy()


def reproduce(name: str, folder: Path, epochs: int) -> None:
    """Run one problem, print how far each method's energy strays, and draw the figure."""
    problem = PROBLEMS[name]
    networks, step = trained(problem, folder / name, epochs), problem.lag * problem.small_step
    reference = problem.verlet(problem.small_step, problem.lag * problem.long_steps)
    runs = {
        "small-step Verlet": reference[:: problem.lag],
        "long-step Verlet": problem.verlet(step, problem.long_steps),
        "direct": run(problem, networks, SolverSettings(iterations=0)),
        "symplectic": run(problem, networks, SolverSettings(tolerance=1e-10, max_iterations=200)),
    }
    figure, axes = plt.subplots(2, 4, figsize=(12, 5.5), sharey="row", layout="constrained")
    exact, reach = problem.energy(reference[:1])[0], 1.2 * np.abs(reference[:, 0]).max()
    print(f"{name}: the largest |E − E₀|/|E₀| in each quarter of {problem.long_steps} steps")
    for (label, states), (top, bottom) in zip(runs.items(), axes.T, strict=True):
        errors = (problem.energy(states) - exact) / abs(exact)
        print(f"  {label:<18}", *(f"{np.abs(e).max():9.2e}" for e in np.array_split(errors, 4)))
        record("orbits", f"{name}, {label}", np.abs(errors).max())
        top.plot(states[:, 0, :, 0], states[:, 0, :, 1], linewidth=0.6)
        top.set(title=label, xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
        bottom.plot(step * np.arange(len(errors)), errors, linewidth=0.6)
        bottom.set_yscale("symlog", linthresh=1e-2)
        bottom.set(xlabel="time", ylim=(-10, 10))
    axes[1, 0].set_ylabel("(E − E₀)/|E₀|")
    figure.savefig(folder / f"{name}.png", dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help="one-body, three-body (default: both)")
    parser.add_argument("--dir", type=Path, default=Path("work/orbits"))
    parser.add_argument("--epochs", type=int, default=20)
    arguments = parser.parse_args()
    if unknown := set(arguments.problems) - set(PROBLEMS):
        parser.error(f"a problem must be one-body or three-body, got {unknown.pop()}")
    arguments.dir.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch._dynamo.config.suppress_errors = True  # With no compiler, train slowly instead.
    for each in arguments.problems or PROBLEMS:
        reproduce(each, arguments.dir, arguments.epochs)
