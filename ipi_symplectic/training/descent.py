"""The loop of a fit's stages, for either kind of model: schedule, budget and checkpoint."""

import io
import math
import pickle
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ipi_symplectic.errors import InputError, ModelError
from ipi_symplectic.io.atomic import replacing
from ipi_symplectic.models.storage import from_stored_keys, to_stored_keys
from ipi_symplectic.training.hardware import ProcessGroup
from ipi_symplectic.training.optimizer import Soap
from ipi_symplectic.training.pairs import Batch, Pairs
from ipi_symplectic.training.sharing import shared_weights

#: Of version 1 only the weights are taken up. Version 2 described its data by a ``repr``. Up to
#: version 3, a drift weight of 0 was the default.
_CHECKPOINT_VERSION = 4
_CHECKPOINT_SECONDS = 15.0
_WARM_UP_STEPS = 30
#: Each stage draws its batches from a random stream of its own.
_STREAMS = {"S³": 0, "pairs": 1, "step": 2, "springs": 7, "corrector": 9}


@dataclass(frozen=True)
class FitSettings:
    """How long and how hard each stage works. A stage of no steps is left out.

    :param steps: of S³, of the springs and of the corrector; for an explicit model, of the whole
        step and of the pair forces alone.
    :param seconds: for all three together.
    :param power: of the errors in the loss: 1 is their mean size, and 2 their mean square.
    :param position_weight: of the errors of Δq, beside those of Δp.
    :param drift_from: the share of S³'s steps that go before the drift loss joins. It makes a step
        three times dearer, and slows down the first, coarse fit.
    :param nonlinearity: S³'s hidden layers learn as if their gain were at least this.
    :param variance_power: of :class:`Soap`. Both fit a hard potential sooner, but roughen S³.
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
    seed: int = 0

    def weighting(self, device: torch.device) -> Tensor:
        """Return that of :func:`losses.fitting_error`."""
        weights = [self.position_weight, self.virial_weight, self.drift_weight]
        return torch.tensor([self.power, *weights], device=device)


class Checkpoint:
    """The state of a training run on disk. ``request`` is all that must match to resume it.

    :ivar resumed: whether there was one to go on from.
    :ivar weights_only: whether its stages could not be used, and so begin again.
    """

    def __init__(self, path: Path, request: dict[str, Any], networks: nn.Module) -> None:
        self.path, self._request, self._networks = path, request, networks
        self.stages: dict[str, dict[str, Any]] = {}
        self.resumed = self.weights_only = False

    @staticmethod
    def weight_names(path: Path, force: bool) -> list[str]:
        """Return the names of the weights that a run would go on with.

        :param force: remove a file that is not a checkpoint, instead of refusing it.
        """
        try:
            if path.exists():
                return list(_read(path, torch.device("cpu")).get("weights", ()))
        except InputError:
            if not force:
                raise
            path.unlink(missing_ok=True)
        return []

    @property
    def share_done(self) -> float:
        """The share of its steps that the stage with the least time for them took."""
        return min((stage.get("share", 1.0) for stage in self.stages.values()), default=1.0)

    def restore(self, device: torch.device) -> None:
        """Load the networks and the stages' progress, if there is a checkpoint."""
        if not self.path.exists():
            return
        saved = _read(self.path, device)
        self.resumed, self.weights_only = True, saved["version"] == 1
        try:
            earlier = {"kind": "implicit"} | saved["request"]  # Older releases knew no other.
            if saved["version"] < 3 and "data" in earlier:
                earlier["data"][1] = self._request["data"][1]
            if saved["version"] < 4 and earlier.get("drift_weight") == 0:
                earlier["drift_weight"] = self._request["drift_weight"]
            changed = [name for name, value in self._request.items() if earlier[name] != value]
            if not changed:
                self._networks.load_state_dict(from_stored_keys(saved["weights"]))
                self.stages = {} if self.weights_only else saved["stages"]
        except (RuntimeError, KeyError) as error:
            raise InputError(f"{self.path} is damaged; delete it to start afresh") from error
        if changed:
            raise InputError(
                f"{self.path} is from a run with other settings ({', '.join(changed)}); repeat "
                "that command to resume it, or delete the file to start afresh"
            )

    def take_up(self, name: str, optimizer: Soap, parts: list[Tensor]) -> dict[str, Any]:
        """Bring an optimizer and its weights to where a stage was left, and return its record."""
        fresh = {"steps": 0, "seconds": 0.0, "done": 0.0, "norm": math.inf}
        record = self.stages.setdefault(name, fresh)
        if "parts" in record:
            optimizer.restore(record["steps"], record["state"])
            for part, saved in zip(parts, record["parts"], strict=True):
                part.copy_(saved)
        record.update(parts=parts, state=optimizer.state)
        return record

    def save(self) -> None:
        """Write the networks and the stages' progress."""
        state = {"version": _CHECKPOINT_VERSION, "request": self._request, "stages": self.stages}
        content = io.BytesIO()  # torch's own writer turns a full disk into a traceback.
        torch.save(state | {"weights": to_stored_keys(self._networks.state_dict())}, content)
        with replacing(self.path) as temporary:
            temporary.write_bytes(content.getvalue())


def _read(path: Path, device: torch.device) -> dict[str, Any]:
    try:
        saved = torch.load(path, map_location=device, weights_only=True)
        version = int(saved["version"])
    except (RuntimeError, LookupError, TypeError, EOFError, OSError, pickle.PickleError) as error:
        raise InputError(
            f"{path} is damaged, or is not a checkpoint; delete it, or give --force to start afresh"
        ) from error
    if version > _CHECKPOINT_VERSION:
        raise InputError(
            f"{path} has format version {version}, but this release reads up to "
            f"{_CHECKPOINT_VERSION}; upgrade ipi-symplectic"
        )
    return saved


class Descent:
    """Runs the stages of one fit.

    :param new: whether the networks still have their random weights.
    :ivar rng: of the present step, and ``step`` its number.
    :ivar with_drift: whether the drift loss joins in that step.
    """

    def __init__(
        self,
        pairs: Pairs,
        settings: FitSettings,
        group: ProcessGroup,
        checkpoint: Checkpoint,
        new: bool,
    ) -> None:
        self.pairs, self.settings, self.group = pairs, settings, group
        self._checkpoint, self._new = checkpoint, new and not checkpoint.weights_only
        self.rng, self.step, self.with_drift = np.random.default_rng(0), 0, False

    def batch(self, runs: bool = False) -> Batch:
        """Draw the batch of the present step."""
        chosen = self.pairs.draw(self.rng, self.settings.batch_atoms, runs)
        return self.pairs.batch(chosen, self.group.device)

    def stage(
        self,
        name: str,
        modules: Sequence[nn.Module],
        loss: Callable[[], Tensor],
        steps: float,
        time_share: float,
        rate: float | None = None,
        hidden: tuple[Tensor, float] | None = None,
    ) -> None:
        """Fit some modules for these steps or this share of the time, or what is left of them.

        :param rate: of a lesser stage, which need not be smooth; the main one follows the settings.
        :param hidden: a weight that learns as if it were this many times the one that is trained.
        """
        if not steps:
            return
        settings, group, checkpoint = self.settings, self.group, self._checkpoint
        if rate is not None:
            settings = replace(settings, rate=rate, weight_decay=0.0, variance_power=0.0)
        new, (scaled, gain) = self._new and name not in checkpoint.stages, hidden or (None, 1.0)
        if new and scaled is not None:
            scaled.detach().mul_(gain)
        shared = shared_weights(modules, self.pairs, group.device, new)
        gains = [gain if weight is scaled else 1.0 for weight in shared.weights]
        optimizer = Soap(shared.parts, settings.variance_power, gains)
        record = checkpoint.take_up(name, optimizer, shared.parts)
        started, saved_at = time.monotonic() - record["seconds"], time.monotonic()
        mean_loss = None
        with group.progress(name, min(record["done"], 1.0)) as bar:
            while record["done"] < 1:
                self.step = optimizer.steps
                self.with_drift = (
                    settings.drift_weight > 0 and record["done"] >= settings.drift_from
                )
                # Seeding every step makes a resumed run draw what an unbroken one would have.
                self.rng = np.random.default_rng(
                    [settings.seed, group.rank, _STREAMS[name], self.step]
                )
                own = loss()
                gradients = shared.by_parts(torch.autograd.grad(own, shared.weights))
                record["seconds"] = time.monotonic() - started
                # The clock is averaged with the gradient, so that all processes stop together.
                clock = own.new_tensor(record["seconds"] / (time_share * settings.seconds))
                flat = torch.cat([x.reshape(-1) for x in (own.detach(), clock, *gradients)])
                flat = group.average(flat)
                value, elapsed, norm = torch.stack([flat[0], flat[1], flat[2:].norm()]).tolist()
                if not math.isfinite(norm):
                    raise ModelError(
                        f"training {name} gave NaN at step {self.step}; look for overlapping "
                        "atoms in the data, or lower the learning rate if you have set one"
                    )
                # A rare close collision must not undo what all other batches have taught.
                limited = min(norm, 3 * record["norm"])
                record["norm"] = 0.98 * min(record["norm"], 1e3 * limited) + 0.02 * limited
                warm = min(1.0, (self.step + 1) / _WARM_UP_STEPS)
                now = settings.rate * warm * (0.002 + (1 - record["done"]) ** 1.5)
                optimizer.step(flat[2:] * (limited / max(norm, 1e-30)), now, settings.weight_decay)
                shared.compose()

                share = optimizer.steps / steps
                record.update(steps=optimizer.steps, share=share, done=max(share, elapsed))
                mean_loss = value if mean_loss is None else 0.99 * mean_loss + 0.01 * value
                bar.set_postfix_str(f"step {optimizer.steps}, loss {mean_loss:.4f}", refresh=False)
                bar.update(min(record["done"], 1.0) - bar.n)
                due = time.monotonic() - saved_at > _CHECKPOINT_SECONDS or record["done"] >= 1
                if due and group.rank == 0:
                    checkpoint.save()
                    saved_at = time.monotonic()
        for module in modules:
            module.requires_grad_(False)
