"""The parts that the built-in networks share: radial functions, moments and their invariants."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ipi_symplectic.models.graph import Graph


class RadialBasis(nn.Module):
    """Gaussians evenly spaced in log r, from each pair's closest approach to the cut-off."""

    cutoff: Tensor
    log_inner: Tensor
    centres: Tensor

    def __init__(self, species: int, size: int, cutoff: float) -> None:
        super().__init__()
        self.register_buffer("cutoff", torch.tensor(cutoff))
        self.register_buffer("log_inner", torch.full((species, species), math.log(0.4 * cutoff)))
        self.register_buffer("centres", torch.arange(float(size)))

    def set_closest(self, closest: Tensor) -> None:
        """Start the functions just inside the shortest distances seen, (S, S) in Å."""
        self.log_inner.copy_(torch.minimum(0.95 * closest, 0.6 * self.cutoff).log())

    def envelope(self, squared: Tensor) -> Tensor:
        """Return the cut-off function of r²; two of its derivatives vanish at the cut-off."""
        inside = (1 - (squared / self.cutoff.square()).square()).clamp(min=0)
        return inside * inside * inside

    def forward(self, squared: Tensor, species: Tensor) -> Tensor:
        """Map r², (N, S, K), to the functions without their envelope, (B, N, S, K)."""
        inner = (species[:, :, None] * self.log_inner).sum(1)[:, :, None]
        density = self.centres[-1] / (self.cutoff.log() - inner)
        offset = (0.5 * squared.log() - inner) * density - self.centres[:, None, None, None]
        # The floor keeps products clear of subnormal numbers, which some processors take ages on.
        return (-0.6 * offset * offset).clamp(min=-32.0).exp()


class SpeciesLinear(nn.Module):
    """A linear map with its own weights for each species of the central atom."""

    def __init__(self, species: int, inputs: int, outputs: int, gain: float = 1.0) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(species, inputs, outputs) * gain / inputs**0.5)

    def forward(self, values: Tensor, species: Tensor, scale: Tensor | None = None) -> Tensor:
        """Map (N, m, inputs), times ``scale`` (S, inputs), to (N, m, outputs)."""
        weight = self.weight if scale is None else self.weight * scale[:, :, None]
        every = (values @ weight.transpose(0, 1).flatten(1)).unflatten(-1, (weight.shape[0], -1))
        return (every * species[:, None, :, None]).sum(2)


class Perceptron(nn.Module):
    """Two hidden layers beside a linear path, which carries the pair terms.

    :param gain: on the hidden layers' inputs; a small one keeps the function smooth.
    """

    def __init__(self, species: int, inputs: int, width: int, outputs: int, gain: float) -> None:
        super().__init__()
        self._gain = gain
        self.first = SpeciesLinear(species, inputs, width, gain=0.5)
        self.first_bias = nn.Parameter(torch.zeros(species, width))
        self.second = nn.Linear(width, width)
        self.last = SpeciesLinear(species, width + inputs, outputs, gain=0.1)

    def forward(self, features: Tensor, species: Tensor) -> Tensor:
        """Map (N, inputs) to (N, outputs)."""
        hidden = self._gain * self.first(features[:, None], species)[:, 0]
        hidden = nn.functional.silu(hidden + (species[:, :, None] * self.first_bias).sum(1))
        hidden = nn.functional.silu(self.second(hidden))
        return self.last(torch.cat([hidden, features], 1)[:, None], species)[:, 0]


class Group(NamedTuple):
    """Moments that rotate alike and have one parity in the velocities.

    :param components: that a rotation mixes: 1 for scalars, 3 for vectors, and so on.
    :param kinds: of pair functions in the group.
    :param channels: the invariants that are made of them.
    """

    components: int
    kinds: int
    channels: int


class MomentMixer(nn.Module):
    """Normalises one group of moments and mixes them over species, kinds and radial functions."""

    mean: Tensor
    scale: Tensor

    def __init__(self, species: int, inputs: int, outputs: int) -> None:
        super().__init__()
        self.linear = SpeciesLinear(species, inputs, outputs)
        self.register_buffer("mean", torch.zeros(species, inputs))
        self.register_buffer("scale", torch.ones(species, inputs))

    def calibrate(self, moments: Tensor, species: Tensor, centre: bool) -> None:
        """Give each input unit size on these atoms and, if ``centre``, no mean."""
        share = species / species.sum(0).clamp(min=1)
        if centre:
            self.mean.copy_(share.T @ moments[:, 0])
        spread = (moments - (species @ self.mean)[:, None]).square().sum(1)
        # Inputs that the sample hardly ever excites must not be blown up.
        self.scale.copy_((share.T @ spread + 0.05**2).rsqrt())

    def forward(self, moments: Tensor, species: Tensor) -> Tensor:
        """Map (N, m, inputs) to (N, m, outputs)."""
        mean = (species[:, :, None] * self.mean).sum(1)
        return self.linear(moments - mean[:, None], species, self.scale)


def tensor_harmonics(direction: Tensor) -> tuple[Tensor, Tensor]:
    """Return the l = 2 (6, ...) and l = 3 (7, ...) harmonics of unit vectors (3, ...).

    The dot product of two such sets is the Legendre polynomial of the angle between the vectors.
    """
    x, y, z = direction.unbind(0)
    xx, yy, zz, xy = x * x, y * y, z * z, x * y
    second = [1.5**0.5 * (square - 1 / 3) for square in (xx, yy, zz)]
    second += [3**0.5 * product for product in (xy, y * z, z * x)]
    third = [15**0.5 * xy * z, x * (2.5 * xx - 1.5), y * (2.5 * yy - 1.5), z * (2.5 * zz - 1.5)]
    third += [3.75**0.5 * term for term in (x * (yy - zz), y * (zz - xx), z * (xx - yy))]
    return torch.stack(second), torch.stack(third)


class _Pool(torch.autograd.Function):
    """Sums products of pair functions (r, c, K) and radial ones (r, B, K) over K, to (r, B, c).

    torch's own gradient of this product has K on the middle axis for one factor. That is several
    times slower to compute, and to read afterwards.
    """

    @staticmethod
    def forward(ctx: Any, functions: Tensor, basis: Tensor) -> Tensor:
        ctx.save_for_backward(functions, basis)
        return basis @ functions.mT

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        functions, basis = ctx.saved_tensors
        return gradient.mT @ basis, gradient @ functions


def pool(functions: Tensor, basis: Tensor) -> Tensor:
    """Sum products of (c, N, S, K) and (B, N, S, K) over each row of slots, to (N, S, c, B)."""
    left, right = (x.flatten(1, 2).transpose(0, 1) for x in (functions, basis))
    # A traced module cannot hold a Python function.
    pooled = right @ left.mT if torch.jit.is_tracing() else _Pool.apply(left, right)
    return pooled.mT.unflatten(0, (-1, basis.shape[2]))


class Environment(nn.Module):
    """Describes each atom's surroundings by invariants of moments over its neighbours.

    The first group holds scalars that are even in the velocities. Every other group enters only
    through dot products within itself. So each invariant is unchanged by rotations, reflections
    and p → −p, and, as only differences between atoms enter, by translations and boosts.
    """

    velocity_scale: Tensor
    hint_scale: Tensor

    def __init__(self, species: int, radial: int, cutoff: float, width: int) -> None:
        super().__init__()
        self.groups = self.layout(width)
        self.basis = RadialBasis(species, radial, cutoff)
        self.hint = nn.Parameter(torch.randn(species, species, radial) / (species * radial) ** 0.5)
        self.register_buffer("hint_scale", torch.ones(species, species, radial))
        self.register_buffer("velocity_scale", torch.tensor(1.0))
        self.mixers = nn.ModuleList(
            MomentMixer(species, species * group.kinds * radial, group.channels * (2 if k else 1))
            for k, group in enumerate(self.groups)
        )
        self.size = sum(group.channels for group in self.groups)

    def layout(self, width: int) -> list[Group]:
        """Return the groups of :meth:`pair_functions`."""
        eighth = width // 8
        return [
            Group(1, 6, 3 * eighth),
            Group(3, 5, 3 * eighth),
            Group(3, 2, 2 * eighth),
            Group(1, 1, eighth // 2),
            Group(6, 1, 3 * eighth // 2),
            Group(7, 1, eighth),
        ]

    def pair_functions(self, direction: Tensor, hint: Tensor, velocity: Tensor) -> list[Tensor]:
        """Return each group's functions of a pair, kind by kind, as (components, N, S, K)."""
        closing, pull = (direction * velocity).sum(0, True), (direction * hint).sum(0, True)
        speed, strain = velocity.square().sum(0, True), hint.square().sum(0, True)
        rate = closing * closing
        return [
            *(torch.ones_like(closing), rate, speed, pull, pull * pull, strain),
            *(direction, rate * direction, closing * velocity, hint, pull * direction),
            *(velocity, closing * direction),
            closing,
            *tensor_harmonics(direction),
        ]

    def pulled(self, graph: Graph, basis: Tensor, vectors: Tensor, radial: Tensor) -> Tensor:
        """Sum pair vectors, weighted by a radial function, on each atom; return the differences."""
        weights = (graph.species[:, :, None, None] * (radial * self.hint_scale)).sum(1)
        strength = (weights.permute(2, 0, 1)[..., None] * basis).sum(0)
        return graph.differences((strength * vectors).sum((2, 3)))

    def with_neighbours(
        self, functions: list[Tensor], graph: Graph, basis: Tensor, direction: Tensor
    ) -> list[Tensor]:
        """Add the pair functions that depend on the neighbours' surroundings: here, none."""
        return functions

    def sampled(
        self, graph: Graph, basis: Tensor, direction: Tensor, hint: Tensor, velocity: Tensor
    ) -> Tensor:
        """Return the radial functions that weigh the moments: here, those at the midpoint."""
        return basis

    def moments(self, graph: Graph, velocities: Tensor) -> list[Tensor]:
        """Return each group's moments, (N, components, S · kinds · B)."""
        basis, direction = self._geometry(graph)
        # The hint is a learned pair force on each atom. Its differences give the term F·V''·F of
        # the exact S³, which reaches second neighbours, far more cheaply than a second layer.
        hint = self.pulled(graph, basis, direction, self.hint)
        velocity = graph.differences(velocities / self.velocity_scale)
        own = self.pair_functions(direction, hint, velocity)
        functions = torch.cat(self.with_neighbours(own, graph, basis, direction))
        pooled = pool(functions, self.sampled(graph, basis, direction, hint, velocity))
        parts = pooled.split([group.kinds * group.components for group in self.groups], 2)
        return [
            part.unflatten(2, (group.kinds, group.components)).permute(0, 3, 1, 2, 4).flatten(2)
            for group, part in zip(self.groups, parts, strict=True)
        ]

    def forward(self, graph: Graph, velocities: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Return the invariants (N, size) and each group's mixed moments.

        :param velocities: h·p/m, (3, N) in Å.
        """
        moments = self.moments(graph, velocities)
        mixed = [mix(part, graph.species) for mix, part in zip(self.mixers, moments, strict=True)]
        invariants = [mixed[0][:, 0]]
        for part in mixed[1:]:
            left, right = part.chunk(2, -1)
            invariants.append((left * right).sum(1))
        return torch.cat(invariants, 1), mixed

    @torch.no_grad()
    def calibrate(self, graph: Graph, velocities: Tensor, closest: Tensor) -> None:
        """Fit the radial range and every normalisation to a sample of the training data."""
        self.basis.set_closest(closest)
        self.velocity_scale.copy_((6 * velocities.square().mean()).sqrt())
        basis, direction = self._geometry(graph)
        spread = torch.einsum("bnsk,xnsk->nsbx", basis, direction).square().sum(-1)
        share = graph.species / graph.species.sum(0).clamp(min=1)
        self.hint_scale.copy_(0.5 * (torch.einsum("nc,nsb->csb", share, spread) + 0.05**2).rsqrt())
        for k, moments in enumerate(self.moments(graph, velocities)):
            self.mixers[k].calibrate(moments, graph.species, centre=k == 0)  # type: ignore[operator]

    def _geometry(self, graph: Graph) -> tuple[Tensor, Tensor]:
        squared = graph.vectors.square().sum(0)
        basis = self.basis(squared, graph.species) * self.basis.envelope(squared)
        return basis, graph.vectors * squared.rsqrt()


class PathEnvironment(Environment):
    """Takes the radial functions at two points of the path, about h/4 either side of the midpoint.

    A function of the midpoint alone is sampled once a step. Sums of vibration frequencies that
    reach 2π/h then alias to zero and heat the system, however well the step is solved. Two points
    half a step apart cancel that alias.
    """

    def __init__(self, species: int, radial: int, cutoff: float, width: int) -> None:
        super().__init__(species, radial, cutoff, width)
        self.jerk = nn.Parameter(0.01 * torch.randn(species, species, radial))
        self.path = nn.Parameter(torch.zeros(2))

    def sampled(
        self, graph: Graph, basis: Tensor, direction: Tensor, hint: Tensor, velocity: Tensor
    ) -> Tensor:
        jerk = self.pulled(graph, basis, (direction * velocity).sum(0) * direction, self.jerk)
        centre = graph.vectors + self.velocity_scale * (0.1 + 0.1 * self.path[0]) * hint
        reach = self.velocity_scale * ((0.27 + 0.02 * self.path[1]) * velocity + 0.03 * jerk)
        before = self.basis((centre - reach).square().sum(0), graph.species)
        after = self.basis((centre + reach).square().sum(0), graph.species)
        # The envelope stays at the midpoint, where the graph is known to be complete.
        return (before + after) * (0.5 * self.basis.envelope(graph.vectors.square().sum(0)))
