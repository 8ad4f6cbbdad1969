"""A built-in model file of either kind as a model that steps in torch."""

import torch

from ipi_symplectic.models.builtin.explicit.composition import ExplicitNetworks
from ipi_symplectic.models.builtin.explicit.model import ExplicitModel
from ipi_symplectic.models.builtin.implicit.model import BuiltinModel
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.models.in_torch import TorchModel


def in_torch(stored: ModelFile, device: torch.device, dtype: torch.dtype | None) -> TorchModel:
    """Return the model on a device; it takes over the file's networks."""
    if isinstance(stored.networks, ExplicitNetworks):
        return ExplicitModel(stored.networks, stored.info, device, dtype)
    return BuiltinModel(stored, device, dtype)
