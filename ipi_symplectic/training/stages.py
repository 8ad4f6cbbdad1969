"""The stages of a fit: S³, then the springs and the corrector that guess its solutions."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from ipi_symplectic.models.arithmetic import exact_arithmetic
from ipi_symplectic.models.builtin.implicit.networks import Networks
from ipi_symplectic.training.descent import Checkpoint, Stage, descend
from ipi_symplectic.training.distributed import ProcessGroup
from ipi_symplectic.training.losses import GuessLoss, action_loss
from ipi_symplectic.training.pairs import Batch, Pairs
from ipi_symplectic.training.sharing import SharedWeights, shared_weights

#: The share of a time limit that the springs get.
_SPRING_TIME = 0.08
#: The same for the corrector.
_CORRECTOR_TIME = 0.17
#: Each stage draws its batches from a random stream of its own.
_STREAMS = {"S³": 0, "springs": 7, "corrector": 9}
#: The direct model learns at this rate; unlike S³, it need not be smooth.
_GUESS_RATE = 0.02


@dataclass(frozen=True)
class FitSettings:
    """How long and how hard each stage works. A stage of no steps is left out.

    :param steps: of S³, of the springs and of the corrector.
    :param seconds: for all three together.
    :param power: of the errors in the loss: 1 is their mean size, and 2 their mean square.
    :param position_weight: of the errors of Δq, beside those of Δp.
    :param drift_from: the share of S³'s steps that go before the drift loss joins. It makes a step
        three times dearer, and slows down the first, coarse fit.
    :param nonlinearity: S³'s hidden layers learn as if their gain were at least this.
    :param variance_power: of :class:`Soap`. Both fit a hard potential sooner, but roughen S³.
    :param new: whether S³ and the corrector still have their random weights.
    """

    steps: tuple[float, float, float]
    rate: float
    weight_decay: float
    batch_atoms: int
    seconds: float = math.inf
    power: float = 1.0
    position_weight: float = 1.5
    virial_weight: float = 1.0
    drift_weight: float = 0.0
    drift_from: float = 0.0
    nonlinearity: float = 0.0
    variance_power: float = 0.0
    new: bool = False
    seed: int = 0

    def weighting(self, device: torch.device) -> Tensor:
        """Return that of :func:`losses.fitting_error`."""
        weights = [self.position_weight, self.virial_weight, self.drift_weight]
        return torch.tensor([self.power, *weights], device=device)


def fit_networks(
    networks: Networks,
    pairs: Pairs,
    settings: FitSettings,
    group: ProcessGroup,
    checkpoint: Checkpoint,
) -> None:
    """Run the stages, or what a checkpoint has left of them."""

    def batch(stage: str, step: int, runs: bool = False) -> Batch:
        # Seeding every step makes a resumed run draw what an unbroken one would have.
        rng = np.random.default_rng([settings.seed, group.rank, _STREAMS[stage], step])
        return pairs.batch(pairs.draw(rng, settings.batch_atoms, runs), group.device)

    def weights(name: str, *modules: nn.Module) -> SharedWeights:
        networks.requires_grad_(False)
        new = settings.new and name not in checkpoint.stages
        return shared_weights(modules, pairs, group.device, new)

    def fit_action(steps: float, seconds: float) -> None:
        readout = networks.action.readout
        gain = max(1.0, settings.nonlinearity / readout.gain)
        if settings.new and "S³" not in checkpoint.stages:
            readout.first.weight.detach().mul_(gain)
        shared = weights("S³", networks.action)
        gains = [gain if weight is readout.first.weight else 1.0 for weight in shared.weights]
        weighting = settings.weighting(group.device)

        def gradients(step: int) -> list[Tensor]:
            runs = (
                settings.drift_weight > 0 and checkpoint.stages["S³"]["done"] >= settings.drift_from
            )
            value = action_loss(networks.action, batch("S³", step, runs), weighting)
            return [value.detach(), *torch.autograd.grad(value, shared.weights)]

        stage = Stage(
            "S³",
            shared,
            gradients,
            settings.rate,
            steps,
            seconds,
            decay=settings.weight_decay,
            variance_power=settings.variance_power,
            gains=gains,
        )
        descend(stage, group, checkpoint)

    def fit_guess(name: str, steps: float, seconds: float, *modules: nn.Module) -> None:
        shared, generator = weights(name, *modules), torch.Generator()
        loss = GuessLoss(networks, networks.predictor in modules, networks.corrector in modules)

        def gradients(step: int) -> list[Tensor]:
            value = loss(batch(name, step), generator.manual_seed(step * group.size + group.rank))
            return [value.detach(), *torch.autograd.grad(value, shared.weights)]

        descend(Stage(name, shared, gradients, _GUESS_RATE, steps, seconds), group, checkpoint)

    action, springs, corrector = settings.steps
    guess_time = _SPRING_TIME + _CORRECTOR_TIME
    with exact_arithmetic(group.device):
        if action:
            fit_action(action, (1 - guess_time) * settings.seconds)
        if springs:
            fit_guess("springs", springs, _SPRING_TIME * settings.seconds, networks.predictor)
        if corrector:
            seconds = _CORRECTOR_TIME * settings.seconds
            fit_guess("corrector", corrector, seconds, networks.corrector)
    networks.requires_grad_(False)
