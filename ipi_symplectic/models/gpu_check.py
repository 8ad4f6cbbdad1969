"""A model goes to a GPU only if it supports one, and once it has agreed there with the CPU."""

import logging
from collections.abc import Callable
from typing import TYPE_CHECKING

from ipi_symplectic.errors import ModelError
from ipi_symplectic.models.interface import Model
from ipi_symplectic.models.trial import AGREEMENT, disagreement

if TYPE_CHECKING:
    import torch

_LOG = logging.getLogger(__name__)


class UnsupportedDevice(ModelError):
    """A model declares that it does not run on this kind of device."""


def require_agreement(model: Model, reference: Model) -> None:
    """Raise unless a model's trial step is that of the same model on the CPU."""
    difference = disagreement(model, reference)
    if not difference <= AGREEMENT:
        raise ArithmeticError(
            f"a trial step differs from the CPU's by {difference:.1e} of its size"
        )


def in_one_line(error: Exception) -> str:
    """Return the start of an error's message, or its kind if it has none."""
    return str(error).strip().partition("\n")[0] or type(error).__name__


def checked_on_gpu(
    load: Callable[["torch.device"], Model], gpu: "torch.device", named: bool
) -> Model:
    """Return a model that runs in torch on the GPU, or say why not and return it on the CPU.

    :param named: whether the user named this device, which is then never swapped for the CPU.
    """
    import torch

    try:
        reference = load(torch.device("cpu"))
    except UnsupportedDevice:
        model = load(gpu)
        _LOG.warning("%s runs on no CPU, so its results on %s are unchecked", model.info.name, gpu)
        return model
    name = reference.info.name
    try:
        model = load(gpu)
        require_agreement(model, reference)
    except UnsupportedDevice:
        if named:
            raise
        _LOG.warning("%s does not support %s, so it runs on the CPU", name, gpu)
        return reference
    except Exception as error:  # CUDA and TorchScript each have errors of their own.
        fault = f"failed on {gpu} ({in_one_line(error)}); i-pi-symplectic doctor tells more"
        if named:
            raise ModelError(f"{name} {fault}, and the device cpu does without it") from error
        _LOG.warning("%s runs on the CPU, because it %s", name, fault)
        return reference
    return model
