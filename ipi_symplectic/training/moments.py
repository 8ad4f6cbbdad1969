"""The moments of a one-layer network, with a backward pass that is written out.

:meth:`Environment.moments` defines them, and a test holds the two together. With autograd
in its place, a step of training on BaTiO3 takes about 1.3 times as long.
Arrays over the pairs are (..., N, K), and ``by_x`` is the derivative of the result by x.
"""

import math
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from ipi_symplectic.models.builtin.environment import Environment
from ipi_symplectic.models.builtin.explicit.network_kick import StaticEnvironment
from ipi_symplectic.models.builtin.graph import Graph
from ipi_symplectic.models.builtin.implicit.path import PathEnvironment
from ipi_symplectic.models.builtin.radial import LOWEST_EXPONENT, SHARPNESS

#: A Gaussian is 2^(−t²), with t this many times the distance from its centre in spacings.
_STRETCH = math.sqrt(SHARPNESS / math.log(2))
#: The learned tables are that of the pair force and, on a path, that of its jerk.
_JERK = 1
#: The pair functions in the order of :meth:`Environment.pair_functions`, each with its rows. With
#: d the direction, v the velocity and f the pair force: closing = d·v, rate = closing², pull = d·f.
_ROWS = {
    **{"one": 1, "rate": 1, "speed": 1, "pull": 1, "pull_squared": 1, "strain": 1},
    **{"d": 3, "rate_d": 3, "closing_v": 3, "f": 3, "pull_d": 3, "v": 3, "closing_d": 3},
    **{"closing": 1, "xx": 3, "xy": 3, "xyz": 1, "xxx": 3, "xyy": 3},
}
#: A :class:`StaticEnvironment` has those that hold no velocity.
_MOVING = ("rate", "speed", "rate_d", "closing_v", "v", "closing_d", "closing")
_STATIC_ROWS = {name: rows for name, rows in _ROWS.items() if name not in _MOVING}


def moments(environment: Environment, graph: Graph, velocities: Tensor) -> list[Tensor]:
    """Return what :meth:`Environment.moments` does, for a graph with one row for each atom."""
    if type(environment) not in (Environment, PathEnvironment, StaticEnvironment):
        return environment.moments(graph, velocities)
    tables, path = environment.pair_force[None], None
    if isinstance(environment, PathEnvironment):
        tables = torch.stack([environment.pair_force, environment.jerk])
        path = environment.factors()
    tables = (tables * environment.pair_force_scale).transpose(0, 1).flatten(1)
    static = isinstance(environment, StaticEnvironment)
    scaled = None if static else velocities / environment.velocity_scale
    inputs = (graph.vectors[:, :, 0], scaled, tables, path)
    return list(_Moments.apply(environment, graph, *inputs))


class _Moments(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, environment: Environment, graph: Graph, *inputs: Any
    ) -> tuple[Tensor, ...]:
        vectors, velocities, tables, path = inputs
        pairs, groups = _Pairs(environment, graph, vectors), environment.groups
        velocity: Any = None if velocities is None else graph.differences(velocities)[:, :, 0]
        closing: Any = None if velocities is None else (pairs.direction * velocity).sum(0)

        # The learned pair force on each atom, and its jerk.
        weights = (graph.species @ tables).unflatten(1, (-1, len(pairs.centres)))
        middle = pairs.gaussians(pairs.squared)
        strengths = pairs.weighted(weights, middle.values)
        pulls = strengths * pairs.envelope
        if path is not None:
            pulls[_JERK] *= closing
        shared = graph.differences((pulls[:, None] * pairs.direction).sum(3).flatten(0, 1))
        force, jerk = shared[:3, :, 0], shared[3:, :, 0]

        points, sampled, bare = None, middle, middle.values
        if path is not None:
            of_force, of_velocity, of_jerk = path
            centre = torch.addcmul(vectors, of_force, force)
            offset = torch.addcmul(of_velocity * velocity, of_jerk, jerk)
            points = torch.stack([centre - offset, centre + offset])
            sampled = pairs.gaussians(points.square().sum(1))
            bare = torch.lerp(sampled.values[:, 0], sampled.values[:, 1], 0.5)
        basis = ((pairs.kinds * pairs.envelope)[:, None] * bare).flatten(0, 1).transpose(0, 1)
        functions = torch.cat(environment.pair_functions(pairs.direction, force, velocity))
        pooled = (basis @ functions.permute(1, 2, 0)).unflatten(1, (len(pairs.kinds), -1))
        ctx.kept = SimpleNamespace(
            **{"pairs": pairs, "velocity": velocity, "closing": closing, "weights": weights},
            **{"middle": middle, "strengths": strengths, "pulls": pulls, "force": force},
            **{"jerk": jerk, "path": path, "points": points, "sampled": sampled, "bare": bare},
            **{"basis": basis, "functions": functions, "groups": groups, "shape": pooled.shape},
        )
        return tuple(part.flatten(2) for part in _by_group(pooled, groups))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *by_moments: Tensor) -> tuple[Tensor | None, ...]:
        kept, pairs = ctx.kept, ctx.kept.pairs
        by_pooled = kept.basis.new_empty(kept.shape)
        for part, by_part in zip(_by_group(by_pooled, kept.groups), by_moments, strict=True):
            part.copy_(by_part.reshape(part.shape))
        by_pooled = by_pooled.flatten(1, 2)
        by_functions = (by_pooled.mT @ kept.basis).transpose(0, 1).contiguous()
        by_apart = (by_pooled @ kept.functions.transpose(0, 1)).unflatten(1, (len(pairs.kinds), -1))
        by_basis = pairs.own_kind(by_apart)
        by_direction, by_force, by_velocity = _pair_functions_backward(kept.functions, by_functions)

        by_envelope, by_path = (by_basis * kept.bare).sum(0), None
        if kept.path is None:
            by_squared = pairs.envelope * pairs.slope(kept.middle, by_basis)
            by_vectors, by_shared = torch.zeros_like(by_force), by_force
        else:
            slopes = pairs.envelope * pairs.slope(kept.sampled, by_basis[:, None])
            before, after = (slopes[:, None] * kept.points).unbind()
            by_vectors, by_offset, by_squared = after + before, after - before, 0
            of_force, of_velocity, of_jerk = kept.path
            factors = [(by_vectors, kept.force), (by_offset, kept.velocity), (by_offset, kept.jerk)]
            by_path = torch.stack([torch.vdot(a.flatten(), b.flatten()) for a, b in factors])
            by_velocity.addcmul_(of_velocity, by_offset)
            by_force.addcmul_(of_force, by_vectors)
            by_shared = torch.cat([by_force, of_jerk * by_offset])

        by_sums = pairs.differences_backward(by_shared).unflatten(0, (-1, 3))[..., None]
        by_pulls = (by_sums * pairs.direction).sum(1)
        by_direction += (kept.pulls[:, None] * by_sums).sum(0)
        if kept.path is not None:
            by_closing = by_pulls[_JERK] * kept.strengths[_JERK] * pairs.envelope
            by_direction.addcmul_(by_closing, kept.velocity)
            by_velocity.addcmul_(by_closing, pairs.direction)
            by_pulls[_JERK] *= kept.closing
        by_envelope += (by_pulls * kept.strengths).sum(0)
        by_apart = (
            ((by_pulls * pairs.envelope)[:, None] * pairs.kinds).flatten(0, 1).transpose(0, 1)
        )
        by_tables = pairs.species.T @ (by_apart @ kept.middle.values.permute(1, 2, 0)).flatten(1)
        if not ctx.needs_input_grad[2]:
            return None, None, None, None, by_tables, by_path

        by_middle = (kept.weights.mT @ by_apart).transpose(0, 1)
        by_squared += pairs.slope(kept.middle, by_middle) + by_envelope * pairs.envelope_slope()
        along = (by_direction * pairs.direction).sum(0) * pairs.inverse_length
        by_vectors.addcmul_(pairs.inverse_length, by_direction)
        by_vectors.addcmul_(2 * by_squared / pairs.inverse_length - along, pairs.direction)
        by_atoms = None if kept.velocity is None else pairs.differences_backward(by_velocity)
        return None, None, by_vectors, by_atoms, by_tables, by_path


class _Pairs:
    """The geometry of a graph's slots, and their radial functions."""

    def __init__(self, environment: Environment, graph: Graph, vectors: Tensor) -> None:
        basis = environment.basis
        self.species, self._index = graph.species, graph.index[:, 0]
        self.kinds = graph.gather(graph.species.T.contiguous())[:, :, 0]
        self.squared = vectors.square().sum(0)
        self.inverse_length = self.squared.rsqrt()
        self.direction = vectors * self.inverse_length
        self._inverse_limit = basis.cutoff**-2
        self._inside = (1 - (self.squared * self._inverse_limit).square()).clamp_(min=0)
        self.envelope = self._inside**3
        # t = gain · log₂ r² + offset − centre, by the species of the pair.
        density = _STRETCH * basis.centres[-1] / (basis.cutoff.log() - basis.log_inner)
        table = torch.stack([0.5 * math.log(2) * density, -basis.log_inner * density])
        self._gain, self._offset = graph.by_pair(table)[:, :, 0]
        self.centres = _STRETCH * basis.centres

    def differences_backward(self, by: Tensor) -> Tensor:
        return by.sum(2).neg_().index_add_(1, self._index.reshape(-1), by.flatten(1))

    def envelope_slope(self) -> Tensor:
        return -6 * self._inverse_limit**2 * self.squared * self._inside.square()

    def gaussians(self, squared: Tensor) -> SimpleNamespace:
        """Return the radial functions of r², with B as their first axis."""
        places = torch.addcmul(self._offset, self._gain, squared.log2())
        offsets = places - self.centres.view(-1, *[1] * squared.dim())
        exponents = torch.addcmul(offsets.new_zeros(()), offsets, offsets, value=-1)
        values = exponents.clamp_(min=LOWEST_EXPONENT / math.log(2)).exp2_()
        return SimpleNamespace(values=values, offsets=offsets, squared=squared)

    def slope(self, gaussians: SimpleNamespace, by: Tensor) -> Tensor:
        """Turn a derivative by the radial functions into one by r²."""
        total = (gaussians.values * gaussians.offsets).mul_(by).sum(0)
        return total * (-2 * self._gain) / gaussians.squared

    def weighted(self, weights: Tensor, values: Tensor) -> Tensor:
        """Sum radial functions with each atom's weights, (N, T · S, B), to (T, N, K)."""
        every = (weights @ values.transpose(0, 1)).unflatten(1, (-1, len(self.kinds)))
        return self.own_kind(every.transpose(1, 2))

    def own_kind(self, every: Tensor) -> Tensor:
        """Pick each slot's own species: (N, S, c, K) to (c, N, K)."""
        parts = every.permute(1, 2, 0, 3).unbind()
        picked = torch.mul(parts[0], self.kinds[0], out=every.new_empty(parts[0].shape))
        for part, kind in zip(parts[1:], self.kinds[1:], strict=True):
            picked.addcmul_(part, kind)
        return picked


def _by_group(pooled: Tensor, groups: Any) -> list[Tensor]:
    """View (N, S, B, functions) as each group's (N, components, S, kinds, B)."""
    parts = pooled.split([group.kinds * group.components for group in groups], 3)
    return [
        part.unflatten(3, (group.kinds, group.components)).permute(0, 4, 1, 3, 2)
        for group, part in zip(groups, parts, strict=True)
    ]


def _by_name(functions: Tensor) -> SimpleNamespace:
    rows = _ROWS if len(functions) == sum(_ROWS.values()) else _STATIC_ROWS
    return SimpleNamespace(**dict(zip(rows, functions.split([*rows.values()]), strict=True)))


def _pair_functions_backward(functions: Tensor, by_functions: Tensor) -> tuple[Tensor, Tensor, Any]:
    """Return the derivatives by the direction, the pair force and, if it enters, the velocity."""
    own, by = _by_name(functions), _by_name(by_functions)
    d, f, pull, by_v = own.d, own.f, own.pull, None
    by_pull = (by.pull_d * d).sum(0, True).add_(by.pull).addcmul_(pull, by.pull_squared, value=2)
    by_f = torch.addcmul(by.f, by.strain, f, value=2).addcmul_(by_pull, d)
    by_d = torch.addcmul(by.d, pull, by.pull_d).addcmul_(by_pull, f)
    if hasattr(own, "v"):
        v, closing = own.v, own.closing
        by_closing = torch.addcmul(by.closing_d, closing, by.rate_d, value=2).mul_(d)
        by_closing = by_closing.addcmul_(by.closing_v, v).sum(0, True)
        by_closing.add_(by.closing).addcmul_(closing, by.rate, value=2)
        by_v = torch.addcmul(by.v, by.speed, v, value=2).addcmul_(closing, by.closing_v)
        by_v.addcmul_(by_closing, d)
        by_d.addcmul_(own.rate, by.rate_d).addcmul_(closing, by.closing_d).addcmul_(by_closing, v)

    squares, following, earlier = d * d, d.roll(-1, 0), d.roll(1, 0)
    by_d.addcmul_(by.xx, d, value=6**0.5)
    by_d.addcmul_(by.xy, following, value=3**0.5)
    by_d.addcmul_(by.xy.roll(1, 0), earlier, value=3**0.5)
    by_d.addcmul_(by.xyz, following * earlier, value=15**0.5)
    by_d.addcmul_(by.xxx, squares - 0.2, value=7.5)
    by_d.addcmul_(by.xyy, squares.roll(-1, 0) - squares.roll(1, 0), value=3.75**0.5)
    turned = by.xyy * d
    by_d.addcmul_(d, turned.roll(1, 0) - turned.roll(-1, 0), value=15**0.5)
    return by_d, by_f, by_v
