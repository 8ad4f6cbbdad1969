"""The loop of one training stage: its schedule, its budget and its checkpoint."""

import math
import pickle
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from tqdm import tqdm

from ipi_symplectic.errors import InputError, ModelError
from ipi_symplectic.io.atomic import replacing
from ipi_symplectic.models.storage import from_stored_keys, to_stored_keys
from ipi_symplectic.training.distributed import ProcessGroup
from ipi_symplectic.training.optimizer import Soap
from ipi_symplectic.training.sharing import SharedWeights

#: Of version 1 only the weights are taken up. Version 2 described its data by a ``repr``.
_CHECKPOINT_VERSION = 3
_CHECKPOINT_SECONDS = 15.0
_WARM_UP_STEPS = 30


@dataclass(frozen=True)
class Stage:
    """A fit that ends after ``steps`` or ``seconds``, whichever comes first.

    :param gradients: maps the number of a step to its loss, followed by the weights' gradients.
    :param variance_power: and ``gains`` are those of :class:`Soap`.
    """

    name: str
    weights: SharedWeights
    gradients: Callable[[int], Sequence[Tensor]]
    rate: float
    steps: float
    seconds: float
    decay: float = 0.0
    variance_power: float = 0.0
    gains: Sequence[float] | None = None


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

    def save(self) -> None:
        """Write the networks and the stages' progress."""
        state = {"version": _CHECKPOINT_VERSION, "request": self._request, "stages": self.stages}
        with replacing(self.path) as temporary, temporary.open("wb") as file:
            torch.save(state | {"weights": to_stored_keys(self._networks.state_dict())}, file)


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


def descend(stage: Stage, group: ProcessGroup, checkpoint: Checkpoint) -> None:
    """Run a stage, or what a checkpoint has left of it."""
    parts = stage.weights.parts
    optimizer = Soap(parts, stage.variance_power, stage.gains)
    fresh = {"steps": 0, "seconds": 0.0, "done": 0.0, "norm": math.inf, "state": optimizer.state}
    record = checkpoint.stages.setdefault(stage.name, fresh)
    optimizer.restore(record["steps"], record["state"])
    if "parts" in record:
        for part, saved in zip(parts, record["parts"], strict=True):
            part.copy_(saved)
    record.update(parts=parts, state=optimizer.state)
    started, saved_at = time.monotonic() - record["seconds"], time.monotonic()
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
    bar = tqdm(desc=stage.name, total=1.0, initial=min(record["done"], 1.0), bar_format=layout,
               mininterval=2, disable=group.rank > 0 or (group.quiet and None),
               leave=not group.quiet)  # fmt: skip
    mean_loss = None
    with bar:
        while record["done"] < 1:
            loss, *gradients = stage.gradients(optimizer.steps)
            record["seconds"] = time.monotonic() - started
            # The clock is averaged with the gradient, so that all processes stop together.
            clock = loss.new_tensor(record["seconds"] / stage.seconds)
            flat = torch.cat(
                [x.reshape(-1) for x in (loss, clock, *stage.weights.by_parts(gradients))]
            )
            flat = group.average(flat)
            value, elapsed, norm = torch.stack([flat[0], flat[1], flat[2:].norm()]).tolist()
            if not math.isfinite(norm):
                raise ModelError(
                    f"training {stage.name} gave NaN at step {optimizer.steps}; look for "
                    "overlapping atoms in the data, or lower the learning rate if you have set one"
                )
            # A rare close collision must not undo what all other batches have taught.
            limited = min(norm, 3 * record["norm"])
            record["norm"] = 0.98 * min(record["norm"], 1e3 * limited) + 0.02 * limited
            warm = min(1.0, (optimizer.steps + 1) / _WARM_UP_STEPS)
            rate = stage.rate * warm * (0.002 + (1 - record["done"]) ** 1.5)
            optimizer.step(flat[2:] * (limited / max(norm, 1e-30)), rate, stage.decay)
            stage.weights.compose()

            share = optimizer.steps / stage.steps
            record.update(steps=optimizer.steps, share=share, done=max(share, elapsed))
            mean_loss = value if mean_loss is None else 0.99 * mean_loss + 0.01 * value
            bar.set_postfix_str(f"step {optimizer.steps}, loss {mean_loss:.4f}", refresh=False)
            bar.update(min(record["done"], 1.0) - bar.n)
            due = time.monotonic() - saved_at > _CHECKPOINT_SECONDS or record["done"] >= 1
            if due and group.rank == 0:
                checkpoint.save()
                saved_at = time.monotonic()
