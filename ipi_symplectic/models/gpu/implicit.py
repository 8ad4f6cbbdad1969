"""The implicit step, as in ``builtin/implicit/model.py``: a guess, a solve and a verdict."""

import torch
import triton
import triton.language as tl

from ipi_symplectic.models.builtin.implicit import corrector
from ipi_symplectic.models.builtin.implicit.networks import Networks
from ipi_symplectic.models.gpu import solver as solving
from ipi_symplectic.models.gpu.batch import Batch
from ipi_symplectic.models.gpu.launches import Launch
from ipi_symplectic.models.gpu.ledger import (
    ATOMS,
    BEGINNING,
    COLUMNS,
    CONCLUDING,
    EVALUATING,
    NOT_CONVERGED,
    NOT_FINITE,
    PRECONDITIONING,
    SOLVED,
    TOLERANCE,
    TOTALS,
    UPDATING,
    Systems,
    add_partials,
    add_to_totals,
    element,
    is_closed,
    leave_partials,
    own_block,
)
from ipi_symplectic.models.gpu.moments import Environment, gradient
from ipi_symplectic.models.gpu.network import Network
from ipi_symplectic.models.gpu.predictor import Midpoint, Newton, Predictor, start_newton
from ipi_symplectic.models.gpu.program import Kind, Phases
from ipi_symplectic.models.gpu.rows import Rows, own_row
from ipi_symplectic.models.gpu.solver import Solver, get, progress_of, put
from ipi_symplectic.models.gpu.state import (
    Outcome,
    Slots,
    give_verdict,
    put_virial,
    rest,
    virial_of,
)
from ipi_symplectic.models.gpu.tuning import Tuning
from ipi_symplectic.models.gpu.vectors import (
    INFINITY,
    added,
    cast,
    dot,
    get3,
    get4,
    not_finite,
    outer,
    put3,
    read,
    scaled,
    symmetric_outer,
    times,
)
from ipi_symplectic.monitor import novelty

_SMALLEST_SQUARE = tl.constexpr(novelty.SMALLEST_SQUARE)
_PARTIALS = tl.constexpr(16)
#: The shipped aluminium needs a margin of about 0.6 times its largest velocity.
_CAUTION = 1.0


@triton.jit
def differentiate(
    rows: Rows,
    slots: Slots,
    environment: Environment,
    midpoint: Midpoint,
    forces: tl.tensor,
    form: tl.constexpr,
) -> None:
    """A kernel: store a network's ∂U/∂u and −∂U/∂q̄ in two fields, and the impulse over the step."""
    row = own_row(rows, 0, form)
    if is_closed(rows.systems, row.system):
        return
    by_position, by_velocity, virial = gradient(row, environment, midpoint.places, form)
    velocity, inertia = get3(midpoint.velocities, row.slot), get4(slots.mobilities, row.slot)[3]
    virial = added(virial, 1.0, symmetric_outer(by_velocity, velocity))
    put_virial(slots, row.slot, added(virial, inertia, outer(velocity, velocity)), row.leader)
    put3(forces, 2 * row.slot, by_velocity, row.leader)
    put3(forces, 2 * row.slot + 1, scaled(-1.0, by_position), row.leader)


@triton.jit
def _bounded(forces: tl.tensor, slot: tl.tensor, largest: tl.tensor) -> tl.tuple:
    """Return the corrector's forces as :func:`corrector.bounded` does."""
    both = cast(get3(forces, 2 * slot) + get3(forces, 2 * slot + 1), tl.float64)
    return scaled(1 / tl.maximum(dot(both, both) / largest / largest, 1.0), both)


@triton.jit
def survey_corrections(
    systems: Systems, slots: Slots, forces: tl.tensor, largest: tl.tensor, partials: tl.tensor
) -> None:
    """A kernel: leave the sums of the corrector's forces."""
    block = own_block(systems)
    if is_closed(systems, block.system):
        return
    real = block.exists & (tl.load(slots.atoms + block.slot) >= 0)
    leave_partials(partials, _bounded(forces, block.slot, largest), (), real, 8)


@triton.jit
def correct(
    systems: Systems,
    slots: Slots,
    forces: tl.tensor,
    largest: tl.tensor,
    solver: Solver,
    newton: Newton,
) -> None:
    """A kernel: turn those forces, less their mean, into the predictor's residual."""
    block = own_block(systems)
    if is_closed(systems, block.system):
        return
    share = -1 / tl.load(block.ledger + ATOMS)
    both = added(_bounded(forces, block.slot, largest), share, read(block.ledger + TOTALS, 6))
    mobility = cast(get3(slots.mobilities, block.slot), tl.float64)
    residual = times(mobility, both[:3]) + times(mobility, both[3:])
    put(solver, solving.RESIDUAL, block, residual)
    start_newton(newton, block.slot, residual, block.exists)


@triton.jit
def survey(
    systems: Systems, slots: Slots, solver: Solver, misses: tl.tensor, partials: tl.tensor
) -> None:
    """A kernel: put the solver's answer into the slots, and leave what the verdict needs."""
    block = own_block(systems)
    if is_closed(systems, block.system):
        return
    slot, answer = block.slot, get(solver, solving.ANSWER, block)
    change = cast(scaled(2.0, answer), tl.float32)
    miss = cast(scaled(2.0, added(get(solver, solving.GUESS, block), -1.0, answer)), tl.float32)
    put3(slots.departures, slot, change[:3], block.exists)
    put3(slots.kicks, slot, change[3:], block.exists)
    put3(misses, 2 * slot, miss[:3], block.exists)
    put3(misses, 2 * slot + 1, miss[3:], block.exists)
    predicted, inertia = get(solver, solving.RESTART, block)[:3], get4(slots.mobilities, slot)[3]
    squares = inertia * dot(miss[3:], miss[3:]), inertia * dot(change[3:], change[3:])
    sums = virial_of(slots, slot) + squares + (not_finite(change),)
    maxima = dot(predicted, predicted), dot(answer[:3], answer[:3])
    real = block.exists & (tl.load(slots.atoms + slot) >= 0)
    leave_partials(partials, sums, maxima, real, _PARTIALS)


@triton.jit
def judge(
    systems: Systems,
    solver: Solver,
    partials: tl.tensor,
    closest: tl.tensor,
    most_margin: tl.tensor,
    pairs: tl.constexpr,
) -> None:
    """A kernel, with a program for each system: give the verdict on a solve that has ended."""
    if is_closed(systems, tl.program_id(0)):
        rest(systems)
        return
    ledger = systems.ledger + tl.program_id(0) * COLUMNS
    sums, maxima = add_partials(systems, partials, _PARTIALS)
    progress, tolerance = progress_of(solver, tl.program_id(0)), tl.load(ledger + TOLERANCE)
    short = (tolerance > 0) & (progress.reported > tolerance)
    # A solve that has failed would fail with more pairs as well.
    margin = 2 * tl.sqrt(tl.maximum(element(maxima, 9), tl.where(short, 0.0, element(maxima, 10))))
    status = tl.where(short | ((tolerance > 0) & (margin > most_margin)), NOT_CONVERGED, SOLVED)
    status = tl.where((element(sums, 8) == 0) & (progress.reported < INFINITY), status, NOT_FINITE)
    size = tl.maximum(element(sums, 7), 3 * _SMALLEST_SQUARE * tl.load(ledger + ATOMS))
    gap = tl.sqrt(element(sums, 6) / size)
    step = Outcome(status, margin, sums, progress.evaluations, progress.reported, gap, -1.0, 0.0)
    give_verdict(systems, step, closest, most_margin, pairs)


class ImplicitKind(Kind):
    """The weights of an S³ network, and of a direct model that may be another's.

    :param kept: for each of the two, its species that the step knows.
    """

    caution = _CAUTION

    def __init__(
        self,
        action: Networks,
        direct: Networks,
        kept: tuple[list[int], list[int]],
        tuning: Tuning,
        device: torch.device,
    ) -> None:
        self._direct, self._kept = direct, kept[1]
        self._action = Network(action.action, kept[0], tuning, device)
        self._corrector = Network(direct.corrector, kept[1], tuning, device)
        self.cutoff = max(action.architecture.cutoff, direct.architecture.cutoff)
        self.sheet = max(self._action.sheet, self._corrector.sheet)
        # An atom that departs from free flight by this much has passed its neighbours.
        self.most_margin = action.architecture.spring_cutoff

    def phases(self, batch: Batch, history: int) -> Phases:
        solver, predictor = (
            _solver(batch, history),
            Predictor(self._direct.predictor, self._kept, batch),
        )
        slots, newton, forces = batch.slots, predictor.newton, batch.field(8)
        midpoint = Midpoint(batch.places(), batch.field())
        predicted = midpoint._replace(places=batch.places())
        largest = corrector.LARGEST_FORCE * float(self._direct.corrector.force_scale)
        starting, means = batch.systems(BEGINNING), batch.partials(8)
        first_kick = predictor.first_moves, midpoint.places, predictor.first_time
        beginning = [
            *batch.searching(self.cutoff, self.most_margin, *first_kick),
            *predictor.predicting(predicted),
            *_evaluation(self._corrector, batch, batch.rows(BEGINNING), predicted, forces),
            batch.on_atoms(survey_corrections, starting, slots, forces, largest, means),
            batch.on_systems(add_to_totals, starting, means),
            batch.on_atoms(correct, starting, slots, forces, largest, solver, newton),
            *predictor.preconditioning(BEGINNING),
            batch.on_atoms(
                solving.start_iterates, starting, slots, solver, newton, midpoint, history
            ),
            batch.on_systems(solving.start_solve, starting, solver, history),
        ]
        evaluating, updating = batch.systems(EVALUATING), batch.systems(UPDATING)
        iteration = [
            *_evaluation(self._action, batch, batch.rows(EVALUATING), midpoint, forces),
            batch.on_atoms(solving.survey_residual, evaluating, slots, solver, forces, history),
            batch.on_systems(solving.decide, evaluating, solver, history),
            batch.on_atoms(solving.mix, updating, solver, newton, history),
            *predictor.preconditioning(PRECONDITIONING),
            batch.on_atoms(solving.update, updating, slots, solver, newton),
            batch.on_atoms(solving.propose, updating, slots, solver, midpoint),
        ]
        concluding, partials = batch.systems(CONCLUDING), batch.partials(_PARTIALS.value)
        misses, closest = batch.field(6, torch.float64), batch.packet.closest
        verdict = concluding, solver, partials, closest, self.most_margin, batch.species**2
        end = [
            batch.on_atoms(survey, concluding, slots, solver, forces, partials),
            batch.on_systems(judge, *verdict),
            *batch.accepting(predicted.places, (forces, misses)),
        ]
        return Phases(beginning, iteration, end, (misses,))


def _evaluation(
    network: Network, batch: Batch, rows: Rows, midpoint: Midpoint, forces: torch.Tensor
) -> list[Launch]:
    environment = network.bound(batch)
    launches = network.launches(batch, rows, environment, midpoint, forces)
    if network.is_energy:
        arguments = rows, batch.slots, environment, midpoint, forces, network.form
        launches.append(batch.on_rows(differentiate, arguments, network.form))
    return launches


def _solver(batch: Batch, history: int) -> Solver:
    def by_system(count: int) -> torch.Tensor:
        return torch.zeros(batch.room.systems, count, dtype=torch.float64, device=batch.device)

    vectors = batch.field(6 * (solving.SECANTS.value + 2 * history), torch.float64)
    progress, partials = by_system(solving.PROGRESS.value), batch.partials(4 * history)
    return Solver(
        vectors, len(vectors), progress, by_system(history**2), by_system(history), partials
    )
