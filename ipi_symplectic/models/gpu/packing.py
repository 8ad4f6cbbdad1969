"""The dense layers of torch's networks as lists of :class:`Layer`, with their weights in one array.

Matrices are (species, inputs, outputs), in float64 until they are packed. Normalisations and
constant factors are folded into them.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ipi_symplectic.models.builtin.dense import MomentMixer, Perceptron
from ipi_symplectic.models.builtin.environment import Group
from ipi_symplectic.models.gpu.dense import Layer, Matrix, Plan
from ipi_symplectic.models.gpu.tuning import Tuning

#: The sizes of the blocks that ``tl.dot`` multiplies.
_SIZES = (16, 32, 64)
#: A block costs as much as this many more rows or columns of it would.
_BLOCK_COST = 12


class Hidden(NamedTuple):
    """The first rows of a perceptron's two hidden layers, and of their slopes."""

    second: int
    first: int
    second_slopes: int
    first_slopes: int


class Packing:
    """Lays out one network, from its moments to its invariants and back, and takes further layers.

    :param kept: the model's species that the step knows.
    :ivar order: for each pair function, its place among the moments, in which each component's
        kinds follow one another.
    """

    def __init__(
        self,
        groups: Sequence[Group],
        mixers: Iterable[Any],
        perceptron: Perceptron,
        kept: list[int],
        tuning: Tuning,
    ) -> None:
        self._kept, self._tuning, self.perceptron = kept, tuning, perceptron
        self._parts: list[Tensor] = []
        self.rows = 0
        self.mixers = [self._mixer(m, g.kinds) for m, g in zip(mixers, groups, strict=True)]
        self.groups = groups
        self.starts = [self.reserve(g.components * w.shape[1]) for g, (w, _) in self._by_group()]
        self.invariants = self.reserve(sum(group.channels for group in groups))
        self.hidden = Hidden(*(self.reserve(perceptron.second.in_features) for _ in Hidden._fields))
        self.by_invariants = self.reserve(self.hidden.second - self.invariants)
        self.by_moments = self.rows
        self.order: list[int] = []
        for count, kinds, _ in groups:
            first = len(self.order)
            self.order += [first + c * kinds + kind for kind in range(kinds) for c in range(count)]

    def reserve(self, rows: int) -> int:
        """Return the first of some new rows of the sheet."""
        self.rows += rows
        return self.rows - rows

    def matrix(self, weights: Tensor, biases: Tensor | None = None, depth: int = 0) -> Matrix:
        """Pack a matrix; ``depth`` overrides the inputs of one product."""
        species, inputs, outputs = weights.shape
        start = sum(part.shape[1] for part in self._parts)
        depth = depth or _block(inputs, self._tuning.depth)
        found = Matrix(start, inputs, outputs, depth, _block(outputs, _SIZES[-1]))
        padded = weights.new_zeros(species, found.rows + 1, found.columns)
        padded[:, :inputs, :outputs] = weights
        padded[:, -1, :outputs] = 0 if biases is None else biases
        self._parts += [padded[:, :-1].mT.flatten(1), padded[:, -1]]
        return found

    def own(self, weights: Tensor) -> Tensor:
        """Return the weights of the species that the step knows."""
        return weights[self._kept].double()

    def mixing(self) -> list[Layer]:
        """Return the layers that make the invariants, which may run side by side."""
        layers: list[Layer] = []
        target = self.invariants
        for source, (group, (weights, biases)) in zip(self.starts, self._by_group(), strict=True):
            if layers:
                matrix = self.matrix(_paired(*weights.chunk(2, -1)))
                layers.append(Layer("products", matrix, source, target, 0, group.components))
            else:
                layers.append(Layer("linear", self.matrix(weights, biases), source, target))
            target += group.channels
        return layers

    def unmixing(self) -> list[Layer]:
        """Return the same from the derivatives by the invariants to those by the moments."""
        layers: list[Layer] = []
        by = self.by_invariants
        self.by_moments = self.reserve(self.invariants)
        for source, (group, (weights, _)) in zip(self.starts, self._by_group(), strict=True):
            target = self.by_moments + source
            if layers:
                left, right = weights.chunk(2, -1)
                matrix = self.matrix(_paired(right, left))
                back = self.matrix(_paired(left, right).mT, depth=matrix.block)
                layer = Layer("products_back", matrix, source, target, by, group.components, back)
            else:
                layer = Layer("linear", self.matrix(weights.mT), by, target)
            layers.append(layer)
            by += group.channels
        return layers

    def hidden_layers(self) -> list[Layer]:
        """Return the perceptron's layers from the invariants to ``hidden.second``."""
        rows, perceptron = self.hidden, self.perceptron
        first = self.matrix(self.first_weights(), self.own(perceptron.first_bias))
        second = self.matrix(self.second_weights(), perceptron.second.bias)
        return [
            Layer("silu", first, self.invariants, rows.first, rows.first_slopes),
            Layer("silu", second, rows.first, rows.second, rows.second_slopes),
        ]

    def first_weights(self) -> Tensor:
        return self.perceptron.gain * self.own(self.perceptron.first.weight)

    def second_weights(self) -> Tensor:
        return self.perceptron.second.weight.T.double().expand(len(self._kept), -1, -1)

    def last_weights(self) -> tuple[Tensor, Tensor]:
        """Return the last layer's weights of the invariants, and of the second hidden layer."""
        last, width = self.own(self.perceptron.last.weight), self.perceptron.second.in_features
        return last[:, width:], last[:, :width]

    def plans(self, stages: Sequence[Sequence[Sequence[Layer]]], field: int) -> list[Plan]:
        """Return a plan for each stage of jobs, once every matrix has been packed."""
        size, tile = self.weights().shape[1], self._tuning.tile
        return [Plan(tuple(map(tuple, jobs)), tile, self.rows, size, field) for jobs in stages]

    def weights(self) -> Tensor:
        """Return all matrices, (species, numbers) in float32."""
        return torch.cat(self._parts, 1).float()

    def _by_group(self) -> list[tuple[Group, tuple[Tensor, Tensor]]]:
        return list(zip(self.groups, self.mixers, strict=True))

    def _mixer(self, mixer: MomentMixer, kinds: int) -> tuple[Tensor, Tensor]:
        """Return its weights, with the inputs by kind and then by species, and its biases."""
        weights = self.own(mixer.linear.weight) * self.own(mixer.scale)[..., None]
        biases = -(self.own(mixer.mean)[..., None] * weights).sum(1)
        by_species = weights.unflatten(1, (len(mixer.mean), kinds, -1))[:, self._kept]
        return by_species.transpose(1, 2).flatten(1, 3), biases


def side_by_side(layers: Sequence[Layer]) -> list[list[Layer]]:
    """Return a stage in which each layer is a job."""
    return [[layer] for layer in layers]


def _paired(left: Tensor, right: Tensor) -> Tensor:
    return torch.stack([left, right], -1).flatten(-2)


def _block(count: int, most: int) -> int:
    sizes = [size for size in _SIZES if size <= most]
    return min(sizes, key=lambda size: -(-count // size) * (size + _BLOCK_COST))
