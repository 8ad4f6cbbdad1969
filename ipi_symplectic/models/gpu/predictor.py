"""The predictor of the implicit step and its preconditioner, as in ``builtin/implicit``.

The preconditioner works out each pair's stiffness again, since storing it would triple the memory.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ipi_symplectic.models.builtin.implicit import predictor as in_torch
from ipi_symplectic.models.gpu import radial
from ipi_symplectic.models.gpu.batch import Batch
from ipi_symplectic.models.gpu.launches import Launch
from ipi_symplectic.models.gpu.ledger import BEGINNING, is_closed
from ipi_symplectic.models.gpu.radial import gaussians
from ipi_symplectic.models.gpu.rows import Pair, Row, Rows, over_lanes, over_row, own_row
from ipi_symplectic.models.gpu.state import Slots, pushed
from ipi_symplectic.models.gpu.vectors import (
    added,
    cast,
    displaced,
    dot,
    get3,
    plus,
    put3,
    read,
    scaled,
    times,
    zeros,
)

_FUNCTIONS = tl.constexpr(in_torch.SPRING_FUNCTIONS)
_ENVELOPE_SLOPE = tl.constexpr(in_torch.ENVELOPE_SLOPE)


class Stage(NamedTuple):
    """One kick, and the drift after it.

    :param table: for each pair of species, the radial spacing, and then the weights of the force,
        of the stiffness along the pair, and of that of any move.
    :param per_square: the cut-off to the power −2.
    :param moves: a field of where the kick has the atoms, from the middle of their free flight.
    """

    table: tl.tensor
    per_square: float
    moves: tl.tensor
    drift: float


class Midpoint(NamedTuple):
    """The fields at which a network is evaluated."""

    places: tl.tensor
    velocities: tl.tensor


class Newton(NamedTuple):
    """The fields of a residual on its way through the linearised step.

    :param start: its positions at the first kick, and ``end`` those after the last drift.
    """

    start: tl.tensor
    end: tl.tensor
    velocities: tl.tensor
    first_drift: float


@triton.jit
def put_midpoint(
    midpoint: Midpoint, slots: Slots, slot: tl.tensor, shift: tl.tuple, mask: tl.tensor
) -> None:
    """Store the midpoint of a step of which ``shift`` is half the departure and half the kick."""
    half = cast(shift, tl.float32)
    put3(midpoint.places, slot, displaced(get3(slots.homes, slot), half[:3]), mask)
    put3(midpoint.velocities, slot, plus(get3(slots.velocities, slot), half[3:]), mask)


@triton.jit
def start_newton(newton: Newton, slot: tl.tensor, residual: tl.tuple, mask: tl.tensor) -> None:
    start = cast(residual, tl.float32)
    put3(newton.start, slot, added(start[:3], newton.first_drift, start[3:]), mask)
    put3(newton.velocities, slot, start[3:], mask)


@triton.jit
def newton_update(newton: Newton, slot: tl.tensor, residual: tl.tuple) -> tl.tuple:
    """Return the update for a residual, once that has taken the linearised step."""
    stepped = cast(get3(newton.end, slot) + get3(newton.velocities, slot), tl.float64)
    return scaled(0.5, added(residual, 1.0, stepped))


@triton.jit
def _spring(pair: Pair, given: tl.tuple) -> tl.tuple:
    """Return a pair's direction at the kick, its force, and its two stiffnesses."""
    weights, per_square = given
    depth = _ENVELOPE_SLOPE * (1 - dot(pair.vector, pair.vector) * per_square)
    depth = tl.minimum(tl.maximum(depth, 0.0), 1.0)
    vector = plus(pair.vector, pair.differences[0])
    squared = dot(vector, vector)
    basis = gaussians(squared, weights[0], weights[1], _FUNCTIONS)[0]
    values: tl.tuple = ()
    for k in tl.static_range(3):
        values += (dot(weights[2 + k * _FUNCTIONS : 2 + (k + 1) * _FUNCTIONS], basis),)
    return scaled(tl.rsqrt(squared), vector), scaled(depth * depth * (3 - 2 * depth), values)


@triton.jit
def _force_terms(sums: tl.tuple, pair: Pair, given: tl.tuple, form: tl.constexpr) -> tl.tuple:
    direction, values = _spring(pair, given)
    return added(sums, values[0], direction)


@triton.jit
def _stiffness_terms(sums: tl.tuple, pair: Pair, given: tl.tuple, form: tl.constexpr) -> tl.tuple:
    direction, values = _spring(pair, given)
    stretch = pair.differences[1]
    return added(added(sums, values[1] * dot(direction, stretch), direction), values[2], stretch)


@triton.jit
def _force(
    terms: tl.constexpr, row: Row, slots: Slots, stage: Stage, fields: tl.tuple, team: tl.constexpr
) -> tl.tuple:
    sums = zeros(row.slot, 3)
    for other in range(team.species):
        first = stage.table + (row.own * team.species + other) * (2 + 3 * _FUNCTIONS)
        given = read(first, 2 + 3 * _FUNCTIONS), stage.per_square
        sums = over_row(terms, sums, row, other, slots.homes, fields, given, team)
    return over_lanes(sums, team)


@triton.jit
def predict(
    rows: Rows,
    slots: Slots,
    stage: Stage,
    next_moves: tl.tensor,
    next_time: tl.tensor,
    midpoint: Midpoint,
    team: tl.constexpr,
) -> None:
    """A kernel: one stage of the predictor. After the last, ``midpoint`` is the predicted one."""
    row = own_row(rows, 0, team)
    if is_closed(rows.systems, row.system):
        return
    force = _force(_force_terms, row, slots, stage, (stage.moves,), team)
    departure, kick = pushed(slots, row.slot, force, stage.drift)
    move = added(departure, next_time, get3(slots.velocities, row.slot))
    put_midpoint(midpoint, slots, row.slot, scaled(0.5, departure + kick), row.leader)
    put3(slots.departures, row.slot, departure, row.leader)
    put3(slots.kicks, row.slot, kick, row.leader)
    put3(next_moves, row.slot, move, row.leader)


@triton.jit
def precondition(
    rows: Rows,
    slots: Slots,
    stage: Stage,
    positions: tl.tensor,
    next_positions: tl.tensor,
    velocities: tl.tensor,
    team: tl.constexpr,
) -> None:
    """A kernel: one stage of the linearised step."""
    row = own_row(rows, 0, team)
    if is_closed(rows.systems, row.system):
        return
    force = _force(_stiffness_terms, row, slots, stage, (stage.moves, positions), team)
    velocity = plus(get3(velocities, row.slot), times(get3(slots.mobilities, row.slot), force))
    position = added(get3(positions, row.slot), stage.drift, velocity)
    put3(velocities, row.slot, velocity, row.leader)
    put3(next_positions, row.slot, position, row.leader)


class Predictor:
    """A predictor's weights with the arrays of a batch.

    :param kept: the model's species that the step knows.
    :ivar first_time: that of the first kick, from the middle of the step.
    """

    def __init__(self, module: in_torch.Predictor, kept: list[int], batch: Batch) -> None:
        self._batch, self._team = batch, batch.tuning.team(len(kept), batch.tuning.lanes)
        first, *drifts = module.durations().tolist()
        per_square = float(module.basis.cutoff) ** -2
        self._stages = [
            Stage(_table(module, k, kept).to(batch.device), per_square, batch.field(), drift)
            for k, drift in enumerate(drifts)
        ]
        self.first_time, self.first_moves = first - 0.5, self._stages[0].moves
        self.newton = Newton(batch.field(), batch.field(), batch.field(), first)

    def predicting(self, midpoint: Midpoint) -> list[Launch]:
        """Return the launches that leave the predicted step in the slots."""
        batch, time, launches = self._batch, self.first_time, []
        unused = self.newton.end
        later = [*(stage.moves for stage in self._stages[1:]), unused]
        for stage, moves in zip(self._stages, later, strict=True):
            time += stage.drift
            arguments = batch.rows(BEGINNING), batch.slots, stage, moves, time, midpoint, self._team
            launches.append(batch.on_rows(predict, arguments, self._team))
        return launches

    def preconditioning(self, gate: tl.constexpr) -> list[Launch]:
        """Return the launches between :func:`start_newton` and :func:`newton_update`."""
        batch, newton, launches = self._batch, self.newton, []
        positions = newton.start, newton.end
        for stage in self._stages:  # They are an odd number, so the last writes to the end.
            arguments = batch.rows(gate), batch.slots, stage, *positions, newton.velocities
            launches.append(batch.on_rows(precondition, (*arguments, self._team), self._team))
            positions = positions[::-1]
        return launches


def _table(module: in_torch.Predictor, stage: int, kept: list[int]) -> Tensor:
    weights = module.weights() * module.gains()[stage, :, None, None, None]
    return radial.table(module.basis, torch.unbind(weights), kept)
