"""A model file as torch networks."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from ipi_symplectic.models.builtin.explicit.composition import ExplicitNetworks
from ipi_symplectic.models.builtin.implicit.networks import Networks
from ipi_symplectic.models.interface import ModelInfo
from ipi_symplectic.models.storage import StoredModel, damaged, read_stored, write_stored


@dataclass(frozen=True, eq=False)
class ModelFile:
    """Networks, what they were made for, and a free-form account of their training."""

    networks: Networks | ExplicitNetworks
    info: ModelInfo
    training: dict[str, Any]

    def stored(self) -> StoredModel:
        """Return a copy with plain arrays, as it is written and as the native back end takes it."""
        weights = {name: w.cpu().numpy().copy() for name, w in self.networks.state_dict().items()}
        return StoredModel(self.networks.architecture, weights, self.info, self.training)


def write_model(path: Path, model: ModelFile) -> None:
    """Store a model."""
    write_stored(path, model.stored())


def read_model(path: Path) -> ModelFile:
    """Load a model onto the CPU, in the precision in which it was stored."""
    return as_networks(read_stored(path), path)


def as_networks(stored: StoredModel, path: Path | None = None) -> ModelFile:
    """Return networks on the CPU, with a copy of the weights.

    :param path: to name if the weights do not fit, instead of the model.
    """
    with torch.random.fork_rng(devices=[]):
        kind = ExplicitNetworks if stored.info.explicit else Networks
        networks = kind(len(stored.info.numbers), stored.architecture)
    try:
        weights = {name: torch.tensor(array) for name, array in stored.weights.items()}
        networks.load_state_dict(weights, assign=True)
    except RuntimeError as error:
        raise damaged(path or stored.info.name, error) from error
    return ModelFile(networks.requires_grad_(False), stored.info, stored.training)
