"""What each network is trained to do."""

from typing import NamedTuple

import torch
from torch import Tensor

from ipi_symplectic.models.builtin.graph import Graph
from ipi_symplectic.models.builtin.implicit.action import ActionNetwork
from ipi_symplectic.models.builtin.implicit.networks import Networks
from ipi_symplectic.models.builtin.implicit.preconditioner import Preconditioner
from ipi_symplectic.training.pairs import Batch

#: At a weight of 1, an error in the virial per atom counts like a force over this length in Å.
_VIRIAL_LENGTH = 2.0
#: The noise that the springs are fitted on is as large as the guess's error, within these shares
#: of Δp, which span the residuals that the solver meets between the guess and its tolerance.
_NOISE_RANGE = (2e-3, 2e-2)
#: Springs that learn before the corrector assume that it will leave this share of the error.
_LEFT_BY_CORRECTOR = 0.25
#: Added under a square root, so that an error of exactly zero has a finite gradient.
_SMOOTH_ERROR = 1e-8
#: The same for a mean over atoms.
_SMOOTH_MEAN = 1e-12


class Evaluation(NamedTuple):
    """What a model makes of a :class:`Batch`.

    :param graph: and ``velocities`` are the arguments of its network.
    :param values: its :func:`levels.action_value` for each structure.
    :param difference: the errors of Δq and Δu, (2, 3, N) in Å.
    """

    graph: Graph
    velocities: Tensor
    values: Tensor
    difference: Tensor


def step_change(velocities: Tensor, mobility: Tensor, by_q: Tensor, by_u: Tensor) -> Tensor:
    """Return Δq = ∂S³/∂p̄ and Δu = −(h/m)·∂S³/∂q̄ from the derivatives of U, (2, 3, N) in Å."""
    return torch.stack([velocities + mobility * by_u, -mobility * by_q])


def squared_errors(difference: Tensor, weight: Tensor) -> Tensor:
    """Return each atom's squared relative error in Δq and in Δp, (2, N), as the solver weighs."""
    squares = (difference * weight).square().mean(1)
    # A change δ of Δu moves an atom by δ/2 over the step, so an error in Δq counts twice.
    return torch.stack([4 * squares[0], squares[1]])


def fast_work(difference: Tensor, batch: Batch) -> Tensor:
    """Return the root mean square of the work that errors (2, 3, N) do within the time of a step.

    Where that work varies slowly, it averages out along a run. The part whose period is one step
    has the same sign step after step, and heats the system.
    """
    work = (difference[0] * batch.change[1] - difference[1] * batch.velocities).sum(0)
    work = work * batch.weight.square()
    fast = torch.zeros_like(work).index_add(0, batch.middle, batch.gain * work)
    count = torch.zeros_like(work).index_add(0, batch.middle, batch.gain.abs()).count_nonzero()
    return (fast.square().sum() / count.clamp(min=1) + _SMOOTH_MEAN).sqrt()


def fitting_error(difference: Tensor, virial: Tensor, batch: Batch, weighting: Tensor) -> Tensor:
    """Return the loss for errors of Δq and Δu, (2, 3, N), and a virial like the batch's.

    :param weighting: the errors' power (1 is MAE, 2 MSE), and the weights of Δq, the virial and
        the drift.
    """
    power, position_weight, virial_weight, drift_weight = weighting.unbind()
    errors = squared_errors(difference, batch.weight)
    errors = torch.stack([position_weight**2 * errors[0], errors[1]])

    counts = batch.members.sum(1).clamp(min=1)
    per_force = (batch.members * (batch.weight * batch.mobility[0])).sum(1) / counts
    virial_errors = (virial - batch.virial) / counts * per_force / _VIRIAL_LENGTH
    virial_errors = virial_errors.square().mean((0, 1))

    def penalty(squares: Tensor) -> Tensor:
        return (squares + _SMOOTH_ERROR) ** (0.5 * power)

    total = (
        penalty(errors).sum()
        + virial_weight * (batch.has_virial * counts * penalty(virial_errors)).sum()
    )
    return total / batch.members.sum() + drift_weight * fast_work(difference, batch) ** power


def action_loss(action: ActionNetwork, batch: Batch, weighting: Tensor) -> Tensor:
    """Return the :func:`fitting_error` of S³'s derivatives at the midpoints of the pairs."""
    by_q, by_u, virials = action(batch.graph, torch.zeros_like(batch.velocities), batch.velocities)
    difference = step_change(batch.velocities, batch.mobility, by_q, by_u) - batch.change
    return fitting_error(difference, virials @ batch.members.T, batch, weighting)


def evaluate_action(network: ActionNetwork, batch: Batch) -> Evaluation:
    """Evaluate S³ at the midpoints of the reference steps."""
    graph, velocities = batch.graph, batch.velocities
    difference = (
        _increments(network, batch, torch.zeros_like(velocities), velocities) - batch.change
    )
    values = batch.members @ network.energies(graph, velocities)
    return Evaluation(graph, velocities, values, difference)


def guess_loss(
    networks: Networks, batch: Batch, generator: torch.Generator, springs: bool
) -> Tensor:
    """Return how far the direct model, or the first update after it, is from the map's solution.

    Any midpoint and the increments of S³ there are an exact step of the map. So the direct model
    learns the very solution that the solver will look for, and no solve is needed to train it.
    The loss is a logarithm, since a factor gained is what counts.

    :param springs: whether the pair forces and their stiffnesses are trained, or the corrector.
    """
    action, predictor = networks.action, networks.predictor
    # S³ is even in p, so the reversed pairs are as good as the others.
    signs = torch.randint(2, (len(batch.members),), generator=generator) * 2 - 1
    middle = batch.velocities * (signs.to(batch.members) @ batch.members)
    solution = 0.5 * _increments(action, batch, torch.zeros_like(middle), middle)
    position, velocity = -solution[0], middle - solution[1]

    near = batch.graph.moved(position + 0.5 * velocity).within(networks.architecture.spring_cutoff)
    change, stiffness = predictor(near, velocity, batch.mobility)
    first = 0.5 * change.detach()

    def newton(residual: Tensor) -> Tensor:
        return Preconditioner()(near, stiffness, predictor.durations(), batch.mobility, residual)

    def error(attempt: Tensor) -> Tensor:
        squares = squared_errors(2 * (attempt - solution), batch.weight).sum(0)
        return (squares + _SMOOTH_MEAN).sqrt().mean().log()

    if springs:
        guess = solution.lerp(first, _LEFT_BY_CORRECTOR)
        near_miss = guess + _noise(guess - solution, batch, generator)
        increments = _increments(action, batch, position + near_miss[0], velocity + near_miss[1])
        return error(0.5 * change) + error(near_miss + newton(0.5 * increments - near_miss))
    forces = networks.corrector(batch.graph.moved(position + first[0]), velocity + first[1])
    net = forces @ batch.members.T / batch.members.sum(1).clamp(1)
    return error(first + newton(batch.mobility * (forces - net @ batch.members)))


def _noise(error: Tensor, batch: Batch, generator: torch.Generator) -> Tensor:
    """Noise makes the springs fit every direction, as later residuals will need."""
    size = squared_errors(error, batch.weight).mean().sqrt().clamp(*_NOISE_RANGE)
    spread = torch.where(batch.weight > 0, size / batch.weight, 0)
    noise = torch.randn(error.shape, generator=generator).to(error) * spread
    noise[0] *= 0.5
    return noise


def _increments(action: ActionNetwork, batch: Batch, moves: Tensor, velocities: Tensor) -> Tensor:
    by_q, by_u, _ = batch.graph.derivatives(action, moves, velocities)
    return step_change(velocities, batch.mobility, by_q, by_u)
