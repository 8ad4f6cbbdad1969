"""A network of any environment on the device: its weights, and the launches that evaluate it."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ipi_symplectic.models.builtin import environment as in_torch
from ipi_symplectic.models.builtin.energy import EnergyNetwork
from ipi_symplectic.models.builtin.environment import Group
from ipi_symplectic.models.builtin.explicit.network_kick import (
    Familiarity,
    KickNetwork,
    StaticEnvironment,
)
from ipi_symplectic.models.builtin.implicit import corrector, messages
from ipi_symplectic.models.builtin.implicit.path import PathEnvironment
from ipi_symplectic.models.gpu import moments, pair_functions, radial
from ipi_symplectic.models.gpu.batch import Batch
from ipi_symplectic.models.gpu.dense import Layer, Plan, run_layers
from ipi_symplectic.models.gpu.launches import Launch
from ipi_symplectic.models.gpu.moments import BY_POSITION, Environment, Form
from ipi_symplectic.models.gpu.packing import Packing, side_by_side
from ipi_symplectic.models.gpu.rows import Rows
from ipi_symplectic.models.gpu.tuning import Tuning

_STATIC = pair_functions.static, pair_functions.static_back
_MOVING = pair_functions.moving, pair_functions.moving_back
#: The pair functions of each environment, and the number of its fields.
_ENVIRONMENTS = {
    StaticEnvironment: (_STATIC, 1),
    in_torch.Environment: (_MOVING, 2),
    PathEnvironment: (_MOVING, 3),
    messages.MessageEnvironment: ((pair_functions.informed, pair_functions.informed_back), 3),
}
_MESSAGE = sum(a * b for a, b in zip(messages.COMPONENTS, messages.SENT, strict=True))
_MESSAGE_FIELD = -(-_MESSAGE // 4) * 4


class _Pass(NamedTuple):
    """Moments, dense layers and, if it goes ``back``, the moments' derivatives."""

    form: Form
    plans: list[Plan]
    weights: Tensor
    back: bool


class Network:
    """An energy network, whose derivatives end up in its sums, or a gated corrector.

    :param kept: the model's species that the step knows.
    :param familiarity: of an explicit model.
    :ivar form: that of the kernels which need no moments, such as :func:`moments.gradient`.
    """

    def __init__(
        self,
        module: EnergyNetwork | corrector.GatedCorrector,
        kept: list[int],
        tuning: Tuning,
        device: torch.device,
        familiarity: Familiarity | None = None,
    ) -> None:
        self._kept, self._tuning, self._device = kept, tuning, device
        self._environment = environment = module.environment
        functions, fields = _ENVIRONMENTS[type(environment)]
        message = _MESSAGE if isinstance(environment, messages.MessageEnvironment) else 0
        self.form = Form(
            **vars(tuning.team(len(kept), tuning.lanes)),
            radial=len(environment.basis.centres),
            fields=fields,
            message=message,
            sums=-(-(BY_POSITION.value + 3 + 3 * fields + message) // 4) * 4,
        )
        self.is_energy = isinstance(module, EnergyNetwork)
        if isinstance(module, EnergyNetwork):
            packing = Packing(environment.groups, environment.mixers, module.readout, kept, tuning)
            plans = _energy_plans(packing, module, familiarity)
        else:
            packing = Packing(environment.groups, environment.mixers, module.gates, kept, tuning)
            plans = _gated_plans(packing, module)
        self._main = self._pass(packing, plans, functions, self.form, back=self.is_energy)
        self._messages = self._message_passes() if message else []
        self._table = self._radial_table()

    @property
    def sheet(self) -> int:
        """The most rows of a sheet that it needs."""
        return max(each.form.sheet for each in (self._main, *self._messages))

    def bound(self, batch: Batch) -> Environment:
        """Return its weights, with new arrays for a batch."""
        environment, path = self._environment, (0.0, 0.0, 0.0)
        if isinstance(environment, PathEnvironment):
            path = tuple(environment.factors().tolist())
        return Environment(
            table=self._table,
            per_square=float(environment.basis.cutoff) ** -2,
            per_velocity=1 / float(environment.velocity_scale),
            path=path,
            fields=tuple(batch.field() for _ in range(self.form.fields)),
            messages=batch.field(_MESSAGE_FIELD) if self._messages else self._table,
            sums=batch.field(self.form.sums, torch.float64),
        )

    def launches(
        self,
        batch: Batch,
        rows: Rows,
        environment: Environment,
        state: tuple[Tensor, Tensor],
        output: Tensor,
    ) -> list[Launch]:
        """Return an evaluation at a ``state``, which is a field of places and one of velocities.

        :param output: for each slot, an explicit model's distance from the data, or the two fields
            of a gated corrector.
        """
        arguments = rows, environment, *state, self.form
        launches = [batch.on_rows(moments.make_fields, arguments, self.form)]
        passes = [(self._main, output)]
        if self._messages:
            there, back = self._messages
            passes = [(there, environment.messages), *passes, (back, environment.sums)]
        for each, field in passes:
            for first, count in batch.chunks(each.form.sheet):
                pooling = rows, environment, state[0], batch.sheets, first, each.form
                launches.append(batch.on_rows(moments.pool, pooling, each.form, count))
                dense = rows.systems, rows.species, batch.sheets, each.weights, field, first
                for plan in each.plans:
                    grid = count // plan.tile, len(plan.jobs)
                    launches.append(Launch(run_layers, grid, (*dense, plan)))
                if each.back:
                    launches.append(batch.on_rows(moments.unpool, pooling, each.form, count))
        return launches

    def _pass(
        self, packing: Packing, plans: list[Plan], functions: Sequence[Any], form: Form, back: bool
    ) -> _Pass:
        form = dataclasses.replace(
            form,
            **vars(self._tuning.moment_team(len(self._kept), len(packing.order), form.radial)),
            functions=functions[0],
            back=functions[1],
            source=" ".join(getattr(function, "cache_key", "") for function in functions),
            order=tuple(packing.order),
            sheet=packing.rows,
            by_moments=packing.by_moments,
        )
        return _Pass(form, plans, packing.weights().to(self._device), back)

    def _message_passes(self) -> list[_Pass]:
        """Return the pass that makes the messages, and the one that takes derivatives back."""
        environment = self._environment
        assert isinstance(environment, messages.MessageEnvironment)
        channels = messages.MIXED, messages.MIXED // 2, messages.MIXED // 2
        groups = [Group(n, 1, size) for n, size in zip(messages.COMPONENTS, channels, strict=True)]
        mixers = environment.message_mixers
        packing = Packing(groups, mixers, environment.summary, self._kept, self._tuning)
        by_message = BY_POSITION.value + 3 + 3 * self.form.fields
        there, back = _message_plans(packing, by_message, self.form.sums)
        functions = pair_functions.bonds, pair_functions.bonds_back
        form = dataclasses.replace(self.form, fields=0, message=0)
        return [
            self._pass(packing, there, functions, form, back=False),
            self._pass(packing, back, functions, form, back=True),
        ]

    def _radial_table(self) -> Tensor:
        environment = self._environment
        jerk = environment.jerk if isinstance(environment, PathEnvironment) else 0
        strengths = [x * environment.pair_force_scale for x in (environment.pair_force, jerk)]
        return radial.table(environment.basis, strengths, self._kept).to(self._device)


def _energy_plans(
    packing: Packing, network: EnergyNetwork, familiarity: Familiarity | None
) -> list[Plan]:
    """The energy is a single output, so the last layer's weights are its derivatives."""
    rows, (direct, last) = packing.hidden, packing.last_weights()
    bounded = isinstance(network, KickNetwork)
    unit = float(network.energy_scale if isinstance(network, KickNetwork) else network.unit())
    mixing, layers, slope = packing.mixing(), packing.hidden_layers(), packing.reserve(1)
    if bounded:
        readout = packing.matrix(torch.cat([direct, last], 1))
        layers.append(Layer("bounded", readout, packing.invariants, slope))
    second = packing.matrix(last * packing.second_weights().mT)
    first = packing.matrix(unit * packing.first_weights().mT, unit * direct[..., 0])
    layers += [
        Layer("times", second, rows.second_slopes, rows.first, rows.first_slopes),
        Layer("scaled" if bounded else "linear", first, rows.first, packing.by_invariants, slope),
    ]
    jobs = [layers]
    if familiarity is not None:
        whitening = packing.own(familiarity.whitening.weight)
        centre = (packing.own(familiarity.mean)[..., None] * whitening).sum(1)
        jobs.append([Layer("length", packing.matrix(whitening, -centre), packing.invariants, 0)])
    return packing.plans([side_by_side(mixing), jobs, side_by_side(packing.unmixing())], 1)


def _gated_plans(packing: Packing, network: corrector.GatedCorrector) -> list[Plan]:
    """The even vectors give the second field, and the odd ones the first."""
    mixing, layers, (even, odd) = packing.mixing(), packing.hidden_layers(), network.sizes
    gates, scale = packing.reserve(even + odd), float(network.force_scale)
    last = packing.matrix(torch.cat(packing.last_weights(), 1), torch.tensor(corrector.GATE_BIAS))
    layers.append(Layer("linear", last, packing.invariants, gates))
    by_place = packing.matrix(corrector.POSITION_SHARE * scale * packing.mixers[2][0])
    by_kick = packing.matrix(scale * packing.mixers[1][0])
    vectors = [
        Layer("gated", by_place, packing.starts[2], 0, gates + even, components=3),
        Layer("gated", by_kick, packing.starts[1], 4, gates, components=3),
    ]
    return packing.plans([side_by_side(mixing), [layers], side_by_side(vectors)], 8)


def _message_plans(packing: Packing, by_message: int, sums: int) -> tuple[list[Plan], list[Plan]]:
    """A message is linear in the moments, the invariants and the second hidden layer.

    :param by_message: where the derivatives by it start among an atom's ``sums``.
    """
    rows, sending = packing.hidden, _sending(packing)
    mixing, layers = side_by_side(packing.mixing()), packing.hidden_layers()
    sent = Layer("exported", packing.matrix(sending), 0, 0)
    by, transposed = packing.reserve(_MESSAGE), sending.mT
    of_moments = packing.matrix(transposed[..., : packing.invariants])
    of_invariants = packing.matrix(transposed[..., packing.invariants : rows.second])
    last = packing.matrix(transposed[..., rows.second :])
    second, first = (
        packing.matrix(w.mT) for w in (packing.second_weights(), packing.first_weights())
    )
    backwards = [
        Layer("imported", None, by_message, by, components=_MESSAGE),
        Layer("times", last, by, rows.first, rows.second_slopes),
        Layer("times", second, rows.first, rows.second, rows.first_slopes),
        Layer("linear", first, rows.second, packing.by_invariants),
        Layer("linear", of_invariants, by, packing.by_invariants, adds=True),
    ]
    unmixing = side_by_side(packing.unmixing())
    direct = Layer("linear", of_moments, by, packing.by_moments, adds=True)
    return (
        packing.plans([mixing, [[*layers, sent]]], _MESSAGE_FIELD),
        packing.plans([mixing, [layers + backwards], unmixing, [[direct]]], sums),
    )


def _sending(packing: Packing) -> Tensor:
    """Return the matrix from the sheet's first rows to a message."""
    summary, scalars = torch.cat(packing.last_weights(), 1), messages.SENT[0]
    sending = summary.new_zeros(len(summary), packing.invariants + summary.shape[1], _MESSAGE)
    sending[:, packing.invariants :, :scalars] = messages.SUMMARY_SCALE * summary
    sending[:, packing.invariants :][:, :scalars, :scalars] += torch.eye(scalars)
    column = scalars
    for group in (1, 2):
        weights = packing.mixers[group][0]
        for channel in range(messages.SENT[group]):
            for component in range(messages.COMPONENTS[group]):
                first = packing.starts[group] + component * weights.shape[1]
                sending[:, first : first + weights.shape[1], column] = weights[..., channel]
                column += 1
    return messages.MESSAGE_SCALE * sending
