"""Label: a round's calls go to what its last model has found, and to the states that it visits."""

import math
from dataclasses import replace

import numpy as np

from ipi_symplectic.data.labelling import Order
from ipi_symplectic.data.reference import Schedule
from ipi_symplectic.learning.collisions import with_collisions
from ipi_symplectic.learning.context import Context
from ipi_symplectic.learning.excursions import basins, found_states
from ipi_symplectic.learning.exploring import explore_with_encounters, starts_of_round
from ipi_symplectic.learning.state import Excursion, Round
from ipi_symplectic.learning.task import HOT_MARGIN, Start
from ipi_symplectic.mechanics.thermal import kinetic_temperature, thermal_momenta

#: The most of a round's labels that go to what an excursion has found.
_FOUND_SHARE = 0.65
#: The most for each part. Tops get few, since a liquid such as water has hops all the time.
_FOUND_SHARES = {"unusual": 0.45, "tops": 0.25}
#: The calls of a label of the rough round, a third of which equilibrate it.
_FIRST_CALLS = 90
_FEWEST_FIRST_LABELS = 4
_MOST_FIRST_LABELS = 12
#: Up to this many short labels follow, in which this share of the atoms start in hard collisions.
_COLLIDING_LABELS = 6
_COLLIDING = 0.1


def label_round(context: Context) -> None:
    """Make the labels of the last round."""
    *earlier, own = context.attempt.rounds
    step = context.long_step(own.plan.substeps)
    schedule = replace(step, production_steps=2 * step.production_steps + 2)
    if earlier:
        orders = _explored(
            context, earlier[-1], max(2, own.calls // (schedule.total + 1)), schedule
        )
        context.labeller.label("data", context.name, orders)
        context.folder.state.label_calls += own.calls
    else:
        context.labeller.label("data", "seed", _first(context, own.calls, schedule))
    own.labelled = True


def _first(context: Context, calls: int, short: Schedule) -> list[Order]:
    """Return a few trajectories that need no model."""
    rng, hottest = context.rng(), context.hottest
    starts = [*hottest, *sorted(context.starts, key=lambda start: start.temperature)]
    count = int(np.clip(len(context.starts), _FEWEST_FIRST_LABELS, _MOST_FIRST_LABELS))
    count = min(count, max(2, calls // (short.total + 1)))
    # Every element must be in them.
    firsts = {z: k for k, s in reversed([*enumerate(starts)]) for z in s.atoms.numbers.tolist()}
    chosen = [*sorted(set(firsts.values()) - set(range(count))), *range(count)]
    each = min(calls // len(chosen), _FIRST_CALLS)
    schedule = Schedule(short.step, max(2, each // 3), max(short.total, 2 * each // 3), 1)
    orders = []
    for k in chosen:
        start = starts[k % len(starts)].variant(k, rng)
        kelvin = start.temperature * (HOT_MARGIN if k < len(hottest) else 1)
        orders.append(Order(start.atoms, kelvin, schedule))
    # The radial functions and the scales of the networks are fixed on this data.
    colliding = int(np.clip(calls // len(chosen) // 20, 1, _COLLIDING_LABELS))
    for start in (colliding * hottest)[:colliding]:
        atoms, kelvin = start.shuffled(rng).atoms, start.temperature
        momenta = thermal_momenta(atoms.get_masses(), kelvin, rng)
        momenta = with_collisions(atoms, momenta, kelvin, _COLLIDING, rng)
        orders.append(Order(atoms, kelvin, short, momenta))
    return orders


def _explored(context: Context, last: Round, count: int, schedule: Schedule) -> list[Order]:
    assert last.excursion is not None
    far = _of_excursion(context, last.excursion, count, schedule)
    reached = [
        start.at(positions)
        for proof in context.attempt.proofs
        for start, frames in found_states(context, proof.frames, "reached")
        for positions, _ in frames
    ]
    starts = starts_of_round(context, basins(context), reached, context.rng("starts"))
    model = context.model(last.model)
    return explore_with_encounters(context, model, starts, count - len(far), schedule) + far


def _of_excursion(
    context: Context, found: Excursion, count: int, schedule: Schedule
) -> list[Order]:
    def order(start: Start, positions: np.ndarray, momenta: np.ndarray) -> Order:
        kelvin = HOT_MARGIN * start.temperature
        scale = math.sqrt(kelvin / kinetic_temperature(momenta, start.atoms.get_masses()))
        return Order(start.at(positions).atoms, kelvin, schedule, scale * momenta)

    orders: list[Order] = []
    for part, share in _FOUND_SHARES.items():
        each = found_states(context, found.frames, part)
        ranked = [(k, start, frame) for start, frames in each for k, frame in enumerate(frames)]
        ranked.sort(key=lambda row: row[0])
        room = int(min(share * count, _FOUND_SHARE * count - len(orders)))
        orders += [order(start, *frame) for _, start, frame in ranked[:room]]
    if orders:
        what = "a new basin" if found.new_basin else "hops" if found.hops else "unusual states"
        context.say(f"Long, hot runs found {what}; labels that go there: {len(orders)}")
    return orders
