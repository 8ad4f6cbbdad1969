"""``run --learn``: the model that an ordinary input needs."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from ase import Atoms

from ipi_symplectic.data.cutting import typical_pieces
from ipi_symplectic.errors import InputError, ModelError
from ipi_symplectic.launch.converting import OrdinaryInput
from ipi_symplectic.launch.drivers import Drivers, calculator_template
from ipi_symplectic.learning.loop import learn
from ipi_symplectic.learning.options import DEFAULT_CALLS, LearnOptions, folder_of, ring_calls
from ipi_symplectic.potentials.evaluator import Evaluator
from ipi_symplectic.potentials.guard import Guard
from ipi_symplectic.units import GPA, KB

_LOG = logging.getLogger(__name__)
#: The volume at a pressure is sought in steps of this factor, at most so many.
_VOLUME_STEP, _MOST_VOLUME_STEPS = 1.02, 25


def learn_for(given: OrdinaryInput, drivers: Drivers, output: Path, jobs: int) -> None:
    """Learn the states of an input, or go on with that; refuse a model that is not fit."""
    assert drivers.calculator is not None
    atoms = calculator_template(given.summary, min(given.summary.potentials), drivers)
    structures, kelvins = typical_pieces(atoms), given.temperatures()
    volumes, device = LearnOptions.volumes, drivers.device or "auto"
    if pressures := given.pressures():
        guard = Guard().load(drivers.calculator, device)
        factors = [_volume_at(p, structures[0], kelvins[-1], guard) for p in pressures]
        # The heat expands a solid further than its static pressure tells.
        low, high = min(1, *factors) * volumes[0], max(1, *factors) * volumes[-1] * _VOLUME_STEP
        volumes = tuple(np.linspace(low, high, len(volumes) + 1).round(3).tolist())
    _LOG.info(
        f"Learning {' and '.join(each.get_chemical_formula() for each in structures)} at "
        f"{' to '.join(map(str, kelvins))} K, and at {volumes[0]} to {volumes[-1]} of its volume."
    )
    calls = max(DEFAULT_CALLS, DEFAULT_CALLS // 2 + 2 * ring_calls(given.beads))
    options = LearnOptions(
        tuple(kelvins),
        volumes=volumes,
        max_calls=calls,
        jobs=jobs,
        device=device,
        beads=given.beads,
    )
    try:
        verdict = learn(structures, drivers.calculator, output, options)
    except InputError as error:
        if "--force" not in str(error):
            raise
        raise InputError(
            f"{str(error).partition('; ')[0]}; move {output} and {folder_of(output)} away, or give "
            "the outputs another prefix"
        ) from error
    _LOG.info(verdict.text.partition(" Next, give")[0])
    if not verdict.fit:
        raise ModelError(f"{output} is NOT fit to run, so {given.path} was not converted")


def _volume_at(pressure: float, atoms: Atoms, kelvin: float, guard: Guard) -> float:
    """Return the factor on the volume at which these positions bear a pressure in GPa."""

    def excess(factor: float) -> float:
        scaled = atoms.copy()
        scaled.set_cell(atoms.cell * np.cbrt(factor), scale_atoms=True)
        virial = np.trace(Evaluator(scaled, guard)(scaled.positions)[1]) / 3
        return (virial + len(atoms) * KB * kelvin) / scaled.get_volume() / GPA - pressure

    if not np.isfinite(first := excess(1.0)):
        raise InputError("a barostat needs the stress, and this calculator gives none")
    factors: Sequence[float] = _VOLUME_STEP ** (np.sign(first) * np.arange(1, _MOST_VOLUME_STEPS))
    # Matter that bears no such tension keeps its volume until it breaks.
    return float(next((factor for factor in factors if excess(factor) * first <= 0), 1.0))
