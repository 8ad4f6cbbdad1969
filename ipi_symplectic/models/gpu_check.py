"""A model goes to a GPU only if it supports one, and once it has agreed there with the CPU."""

import logging
from collections.abc import Callable

import torch

from ipi_symplectic.errors import ModelError
from ipi_symplectic.models.interface import Model
from ipi_symplectic.models.trial import AGREEMENT, disagreement

_LOG = logging.getLogger(__name__)


class UnsupportedDevice(ModelError):
    """A model declares that it does not run on this kind of device."""


def checked_on_gpu(
    load: Callable[[torch.device, str], Model], gpu: torch.device, compile: str, insisted: bool
) -> Model | None:
    """Return the model on the GPU, or say why not and return ``None``: the CPU must serve.

    :param load: loads it on a device, with a mode of compiling.
    :param insisted: whether the user named this device. A model that does not support it is then
        refused.
    """
    try:
        reference = load(torch.device("cpu"), "off")
    except UnsupportedDevice:
        model = load(gpu, compile)
        _LOG.warning("%s runs on no CPU, so its results on %s are unchecked", model.info.name, gpu)
        return model
    try:
        model = load(gpu, compile)
        difference = disagreement(model, reference)
        if difference <= AGREEMENT:
            return model
        reason = f"a trial step differs from the CPU's by {difference:.1e} of its size"
    except UnsupportedDevice:
        if insisted:
            raise
        _LOG.warning("%s does not support %s, so it runs on the CPU", reference.info.name, gpu)
        return None
    except Exception as error:  # CUDA, Triton and TorchScript each have errors of their own.
        reason = str(error).strip().partition("\n")[0]
    _LOG.warning(
        "%s runs on the CPU, because it failed on %s (%s); i-pi-symplectic doctor tells more",
        *(reference.info.name, gpu, reason),
    )
    return None
