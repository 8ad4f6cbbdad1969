"""Survey: a first look at the material, as it was given and after a warm-up at its hottest."""

import itertools
from dataclasses import replace

import numpy as np
from ase.data import chemical_symbols, covalent_radii

from ipi_symplectic.data.labelling import Order
from ipi_symplectic.data.protocol import STEPS_PER_PERIOD
from ipi_symplectic.data.reference import Schedule
from ipi_symplectic.data.resuming import foreign_difference
from ipi_symplectic.errors import InputError
from ipi_symplectic.learning.charges import find_charges
from ipi_symplectic.learning.context import Context
from ipi_symplectic.learning.labeller import Labeller
from ipi_symplectic.learning.planning import small_step
from ipi_symplectic.learning.state import Survey
from ipi_symplectic.learning.task import HOT_MARGIN, Start, Task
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


def take_survey(context: Context) -> None:
    """Find the small step, the elements that are alloyed, and the charges."""
    task, labeller = context.task, context.labeller
    given = [start.atoms for start in task.hottest]
    kept = context.kept("given", lambda: {"periods": labeller.periods(given, required=True)})
    periods = kept["periods"][:, 0].tolist()
    step = min(periods) / STEPS_PER_PERIOD
    _require_own_labels(task, step, labeller)
    steps = int(np.clip(context.allowance(0.06) // len(given), 5, _WARM_UP_STEPS))
    schedule = Schedule(step, steps, 1, 1)
    orders = [Order(s.atoms, HOT_MARGIN * s.temperature, schedule) for s in task.hottest]
    labels = labeller.label("tests", "warm", orders, required=False)
    warm = [
        start.at(label.positions[-1]).atoms if label else start.atoms
        for start, label in zip(task.hottest, labels, strict=True)
    ]
    hot = labeller.periods(warm)
    period, call = min(*periods, *(period for period, _ in hot)), hot[0][1]
    step, alloyed = small_step(period, task.timestep), _alloyed(task.hottest, labeller)
    charges = find_charges(context)
    context.folder.state.survey = Survey(period, periods[0], step, alloyed, call, charges)
    labeller.budget.pace = labeller.budget.pace or call
    text = (
        f"A call takes {call:.2g} s. The fastest period is {period:.3g} fs, so labels take steps "
    )
    text += f"of {step:.3g} fs"
    for group in alloyed:
        names = ", ".join(chemical_symbols[z] for z in group)
        text += f"; {names} are alloyed, so other arrangements of them are learned too"
    context.say(text)


def _require_own_labels(task: Task, step: float, labeller: Labeller) -> None:
    """A model of two potentials' labels would be one of neither."""
    labels = task.data
    if task.request["calculator"] == "socket":
        labels = [t for t in labels if np.array_equal(t.numbers, task.starts[0].atoms.numbers)]
    watch, brought = labeller.budget.check, "the labels of --data or --from"
    fix = (
        "Give the potential that made them. Or leave them out, and give --force to start afresh: "
        "drop --data, and give --from a copy of its model, which brings no labels"
    )
    try:
        miss = foreign_difference(labels, task.structures, labeller.pool, step, watch)
    except BadState as error:
        raise InputError(
            f"this potential fails on one of {brought}, since {error}. {fix}"
        ) from error
    if miss:
        raise InputError(
            f"{brought} come from another potential: this one misses one by {miss:.0%}. {fix}"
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
    mixtures = [replace(start, alloyed=[pair]).shuffled(rng).atoms for pair in pairs]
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
