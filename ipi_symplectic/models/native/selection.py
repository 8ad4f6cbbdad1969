"""Choosing the fastest vector instructions that give the portable code's result."""

import logging
import math

from ipi_symplectic.models.native.library import KernelMissing, usable_instructions
from ipi_symplectic.models.native.model import NativeModel
from ipi_symplectic.models.storage import StoredModel
from ipi_symplectic.models.trial import AGREEMENT, disagreement

_LOG = logging.getLogger(__name__)


def fastest_model(action: StoredModel, direct: StoredModel | None = None) -> NativeModel:
    """Return the model on the widest vectors that pass a test against the portable code.

    :raises KernelMissing: if the native step is not installed.
    """
    *vectorised, _ = usable_instructions()
    portable = NativeModel(action, direct, "portable")
    for instructions in vectorised if portable.info.numbers else ():
        try:
            model = NativeModel(action, direct, instructions)
        except KernelMissing as error:
            _LOG.warning("%s is not used, since %s", instructions, error)
            continue
        found = disagreement(model, portable)
        # A NaN that the portable code gives too is the model's, and its first step will say so.
        if found <= AGREEMENT or math.isnan(disagreement(portable, portable)):
            return model
        _LOG.warning(
            "the native step with %s differs from the portable code by %.1e, so slower "
            "instructions are used; please report this with the output of `i-pi-symplectic doctor`",
            *(instructions, found),
        )
    return portable
