"""Choosing the fastest vector instructions that give the portable code's result."""

import itertools
import logging

import numpy as np

from ipi_symplectic.models.native.library import KernelMissing, usable_instructions
from ipi_symplectic.models.native.model import NativeModel
from ipi_symplectic.models.storage import StoredModel
from ipi_symplectic.step import REFERENCE_ENERGY, SolverSettings, StepRequest

#: Rounding makes two widths differ by up to 1e-5 on the shipped models, and a fault by far more.
LARGEST_DIFFERENCE = 1e-3
#: The test's atoms are this share of the cut-off apart, as nearest neighbours are in a solid.
_SPACING = 0.56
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
        found = difference(model, portable, action.architecture.cutoff)
        if found <= LARGEST_DIFFERENCE:
            return model
        _LOG.warning(
            "the native step with %s differs from the portable code by %.1e, so slower "
            "instructions are used; please report this with the output of `i-pi-symplectic doctor`",
            *(instructions, found),
        )
    return portable


def difference(model: NativeModel, reference: NativeModel, cutoff: float) -> float:
    """Return the largest relative difference in one corrected step of 27 atoms."""
    info, rng = reference.info, np.random.default_rng(0)
    numbers = np.resize(info.numbers, 27)
    masses = np.array([info.masses[number] for number in numbers])
    cell = 3 * _SPACING * cutoff * np.array([[1, 0, 0], [0.1, 1, 0], [0, 0.1, 1]])
    sites = np.array(list(itertools.product(range(3), repeat=3))) + 0.03 * rng.normal(size=(27, 3))
    momenta = np.sqrt(REFERENCE_ENERGY * masses)[:, None] * rng.normal(size=(27, 3))
    request = StepRequest(
        *(numbers, masses, cell, sites @ cell / 3, momenta, info.timestep),
        settings=SolverSettings(iterations=1),
        impulse=True,
    )
    (ours,), (theirs,) = (each.advance([request], closest=False) for each in (model, reference))
    if ours.status or theirs.status:
        return 0.0 if ours.status == theirs.status else np.inf
    pairs = [*zip(ours.change, theirs.change, strict=True), (ours.impulse, theirs.impulse)]
    return float(np.max([np.abs(a - b).max() / (np.abs(b).max() + 1e-30) for a, b in pairs]))
