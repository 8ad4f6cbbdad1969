"""Survey: a first look at the material, as it was given and after a warm-up at its hottest."""

import itertools
import logging
import math

import numpy as np
from ase.data import chemical_symbols, covalent_radii

from ipi_symplectic.data.labelling import Order
from ipi_symplectic.data.protocol import STEPS_PER_PERIOD
from ipi_symplectic.data.reference import Schedule
from ipi_symplectic.data.resuming import foreign_difference
from ipi_symplectic.learning.context import Context
from ipi_symplectic.learning.labeller import Labeller
from ipi_symplectic.learning.material import HOT_MARGIN, shortest, shuffled, surveyed
from ipi_symplectic.learning.task import HUGE_ATOMS, Start, Task
from ipi_symplectic.potentials.guard import BadState
from ipi_symplectic.units import KB

#: Two elements can be alloyed only if their radii differ by less than this factor.
_LIKE_RADII = 1.25
#: They are if a shuffle costs less than this many kT for each atom that changes. A random alloy
#: pays only for lost relaxation, and a compound such as GaAs some tenths of an eV.
_SHUFFLE_COST = 2.0
#: Smaller atoms, in Å, form molecules, which a shuffle would turn into nonsense for the potential.
_SMALLEST_RADIUS = 1.0
_WARM_UP_STEPS = 70
_LOG = logging.getLogger(__name__)


def take_survey(context: Context) -> None:
    """Find the small step, and the elements that are alloyed."""
    task, labeller = context.task, context.labeller
    given = [start.atoms for start in task.hottest]
    kept = context.kept("given", lambda: {"periods": labeller.periods(given, required=True)})
    periods = kept["periods"].tolist()
    if max(map(len, given)) > HUGE_ATOMS:
        seconds = max(seconds for _, seconds in periods)
        hours = seconds * context.options.max_calls / 3600
        _LOG.info(f"A call takes {seconds:.2g} s, so all take up to {hours:.2g} h in turn.")
    steps = int(np.clip(context.allowance(0.06) // len(given), 5, _WARM_UP_STEPS))
    schedule = Schedule(shortest(periods) / STEPS_PER_PERIOD, steps, 1, 1)
    orders = [Order(s.atoms, HOT_MARGIN * s.temperature, schedule) for s in task.hottest]
    labels = labeller.label("tests", "warm", orders, required=False)
    warm = [
        start.at(label.positions[-1]).atoms if label else start.atoms
        for start, label in zip(task.hottest, labels, strict=True)
    ]
    found = surveyed(
        periods, labeller.periods(warm), _alloyed(task.hottest, labeller), task.timestep
    )
    labeller.budget.pace = labeller.budget.pace or found.call_seconds
    _check_brought_data(task, found.small_step, labeller)
    context.folder.state.survey = found
    text = f"The fastest period is {found.period:.3g} fs, so labels take steps of "
    text += f"{found.small_step:.3g} fs"
    for group in found.alloyed:
        names = ", ".join(chemical_symbols[z] for z in group)
        text += f"; {names} are alloyed, so other arrangements of them are learned too"
    context.say(text)


def _check_brought_data(task: Task, step: float, labeller: Labeller) -> None:
    """The user may mean to mix two potentials, so another one gets only a warning."""
    labels = task.data
    if task.request["calculator"] == "socket":
        labels = [t for t in labels if np.array_equal(t.numbers, task.starts[0].atoms.numbers)]
    try:
        miss = foreign_difference(
            labels, task.structures, labeller.pool, step, labeller.budget.check
        )
    except BadState:
        miss = math.nan
    if miss:
        how = "fails on one" if math.isnan(miss) else f"misses one by {miss:.0%}"
        _LOG.warning(
            f"the labels of --data or --from seem to come from another potential: this one {how}. "
            "The model will learn a mixture of both."
        )


def _alloyed(starts: list[Start], labeller: Labeller) -> list[list[int]]:
    start = max(starts, key=lambda start: len(set(start.atoms.numbers)))
    atoms, rng = start.atoms, np.random.default_rng(0)
    large = {z for z in atoms.numbers.tolist() if covalent_radii[z] > _SMALLEST_RADIUS}
    elements = sorted(large, key=lambda z: (covalent_radii[z], z))
    pairs = [
        [first, second]
        for (k, first), (m, second) in itertools.combinations(enumerate(elements), 2)
        if m - k <= 2 and covalent_radii[second] < _LIKE_RADII * covalent_radii[first]
    ]
    if not pairs or not atoms.pbc.any():
        return []
    mixtures = [shuffled(atoms, [pair], rng) for pair in pairs]
    own, *energies = labeller.energies([atoms, *mixtures])
    groups = {z: {z} for z in elements}
    for (first, second), mixed, energy in zip(pairs, mixtures, energies, strict=True):
        places = {tuple(x): z for x, z in zip(atoms.positions, atoms.numbers, strict=True)}
        changed = sum(
            places[tuple(x)] != z for x, z in zip(mixed.positions, mixed.numbers, strict=True)
        )
        if energy - own < _SHUFFLE_COST * KB * start.temperature * changed and changed:
            groups |= dict.fromkeys(joined := groups[first] | groups[second], joined)
    return [
        list(group) for group in sorted({tuple(sorted(g)) for g in groups.values() if len(g) > 1})
    ]
