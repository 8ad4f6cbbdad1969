"""The layers that work on one atom's numbers, as products of matrices over a tile of atoms.

A tile has a *sheet*, (rows, tile) in float32. Each layer reads some of its rows and writes others,
so one kernel runs any network of any width from a list of layers.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import triton
import triton.language as tl

from ipi_symplectic.models.builtin.explicit.network_kick import LARGEST_READOUT
from ipi_symplectic.models.gpu.ledger import Systems, is_closed

_LARGEST_READOUT = tl.constexpr(LARGEST_READOUT)
#: Three products of TF32 numbers keep the digits of float32. A single one is off by 1e-4.
_PRECISION = tl.constexpr("tf32x3")


@dataclass(frozen=True)
class Matrix:
    """A matrix among a species' weights, padded with zeros. Its biases follow it.

    It is stored output by output, as the card's matrix units want it.

    :param depth: the inputs that one product takes, and ``block`` is its outputs.
    """

    start: int
    inputs: int
    outputs: int
    depth: int
    block: int

    @property
    def rows(self) -> int:
        return -(-self.inputs // self.depth) * self.depth

    @property
    def columns(self) -> int:
        return -(-self.outputs // self.block) * self.block


@dataclass(frozen=True)
class Layer:
    """One step of a network.

    :param kind: the name of the function below that runs it.
    :param source: its first row of inputs, and ``target`` is that of its outputs.
    :param other: the first row of a third kind, if the function has one.
    :param components: of the moments, whose inputs follow one another.
    :param back: the transpose of the matrix, for :func:`_products_back`.
    :param adds: whether it adds to the target.
    """

    kind: str
    matrix: Any
    source: int
    target: int
    other: int = 0
    components: int = 1
    back: Any = None
    adds: bool = False


@dataclass(frozen=True)
class Plan:
    """What one launch does.

    :param jobs: lists of layers. The jobs run side by side, and a job's layers in turn.
    :param sheet: its rows.
    :param weights: the numbers of one species.
    :param field: the numbers for each slot in the array that the network writes to or reads from.
    """

    jobs: tuple[tuple[Layer, ...], ...]
    tile: int
    sheet: int
    weights: int
    field: int


class Tile(NamedTuple):
    """Pointers to each atom's first row, (tile, 1), to the weights, and to each atom's field."""

    sheet: tl.tensor
    weights: tl.tensor
    field: tl.tensor


@triton.jit
def run_layers(
    systems: Systems,
    species: tl.tensor,
    sheet: tl.tensor,
    weights: tl.tensor,
    field: tl.tensor,
    first: tl.tensor,
    plan: tl.constexpr,
) -> None:
    """A kernel, with the job as its second axis, for the tiles from the slot ``first`` on."""
    start = first + tl.program_id(0) * plan.tile
    if is_closed(systems, start // systems.slots):
        return
    atom = tl.arange(0, plan.tile)[:, None]
    tile = Tile(
        sheet + tl.program_id(0).to(tl.int64) * (plan.sheet * plan.tile) + atom,
        weights + tl.load(species + start % systems.slots // plan.tile) * plan.weights,
        field + start.to(tl.int64) * plan.field + atom * plan.field,
    )
    for job in tl.static_range(len(plan.jobs)):
        if tl.program_id(1) == job:
            for k in tl.static_range(_length(plan, job)):
                if k > 0:
                    tl.debug_barrier()
                _run(tile, _layer(plan, job, k), plan)


@triton.constexpr_function
def _length(plan: Plan, job: int) -> int:
    return len(plan.jobs[job])


@triton.constexpr_function
def _layer(plan: Plan, job: int, k: int) -> Layer:
    return plan.jobs[job][k]


@triton.jit
def _run(tile: Tile, layer: tl.constexpr, plan: tl.constexpr) -> None:
    if layer.kind == "products":
        _products(tile, layer, plan)
    elif layer.kind == "products_back":
        _products_back(tile, layer, plan)
    elif layer.kind == "gated":
        _gated(tile, layer, plan)
    elif layer.kind == "length":
        _length_of_outputs(tile, layer, plan)
    elif layer.kind == "imported":
        _imported(tile, layer, plan)
    else:
        _linear(tile, layer, plan)


@triton.jit
def _multiplied(
    inputs: tl.tensor,
    tile: Tile,
    matrix: tl.constexpr,
    row: tl.tensor,
    column: tl.tensor,
    found: tl.tensor,
) -> tl.tensor:
    """Add the product of some inputs with one block of a matrix."""
    rows, columns = row + tl.arange(0, matrix.depth), column + tl.arange(0, matrix.block)
    first = tile.weights + matrix.start + rows[:, None] + columns[None, :] * matrix.rows
    return tl.dot(inputs, tl.load(first), found, input_precision=_PRECISION)


@triton.jit
def _product(
    tile: Tile, source: tl.tensor, matrix: tl.constexpr, column: tl.tensor, plan: tl.constexpr
) -> tl.tensor:
    """Return a block of the outputs of the rows from ``source`` on, without the biases."""
    found = tl.full((plan.tile, matrix.block), 0, tl.float32)
    for row in range(0, matrix.inputs, matrix.depth):
        k = row + tl.arange(0, matrix.depth)[None, :]
        inputs = tl.load(tile.sheet + (source + k) * plan.tile, k < matrix.inputs, 0.0)
        found = _multiplied(inputs, tile, matrix, row, column, found)
    return found


@triton.jit
def _affine(tile: Tile, layer: tl.constexpr, column: tl.tensor, plan: tl.constexpr) -> tl.tensor:
    matrix: tl.constexpr = layer.matrix
    k = matrix.rows * matrix.columns + column + tl.arange(0, matrix.block)
    biases = tl.load(tile.weights + matrix.start + k)
    return _product(tile, layer.source, matrix, column, plan) + biases[None, :]


@triton.jit
def _linear(tile: Tile, layer: tl.constexpr, plan: tl.constexpr) -> None:
    """Apply a matrix, and then finish its outputs by the layer's kind.

    ``silu`` stores its slopes at the other rows. ``times`` multiplies by the other rows, and
    ``scaled`` by the one other row. ``bounded`` gives the slope of the explicit model's energy by
    its readout. ``exported`` writes into the field, and ``linear`` does no more.
    """
    matrix: tl.constexpr = layer.matrix
    for column in range(0, matrix.outputs, matrix.block):
        k = column + tl.arange(0, matrix.block)[None, :]
        exists, values = k < matrix.outputs, _affine(tile, layer, column, plan)
        others = tile.sheet + (layer.other + k) * plan.tile
        targets = tile.sheet + (layer.target + k) * plan.tile
        if layer.kind == "silu":
            gate = tl.sigmoid(values)
            tl.store(others, gate * (1 + values * (1 - gate)), exists)
            values *= gate
        elif layer.kind == "times":
            values *= tl.load(others, exists)
        elif layer.kind == "scaled":
            values *= tl.load(tile.sheet + layer.other * plan.tile)
        elif layer.kind == "bounded":
            root = tl.rsqrt(1 + values * values * (1 / _LARGEST_READOUT**2))
            values = root * root * root
        elif layer.kind == "exported":
            targets = tile.field + k
        if layer.adds:
            values += tl.load(targets, exists)
        tl.store(targets, values, exists)


@triton.jit
def _length_of_outputs(tile: Tile, layer: tl.constexpr, plan: tl.constexpr) -> None:
    """Write the length of the vector of all outputs into the field."""
    matrix: tl.constexpr = layer.matrix
    squares = tl.full((plan.tile, matrix.block), 0, tl.float32)
    for column in range(0, matrix.outputs, matrix.block):
        values = _affine(tile, layer, column, plan)
        squares += values * values
    tl.store(tile.field, tl.sqrt(tl.sum(squares, 1, keep_dims=True)))


@triton.jit
def _imported(tile: Tile, layer: tl.constexpr, plan: tl.constexpr) -> None:
    """Copy up to 32 components from the field into the sheet."""
    k = tl.arange(0, 32)[None, :]
    values = tl.load(tile.field + layer.source + k, k < layer.components).to(tl.float32)
    tl.store(tile.sheet + (layer.target + k) * plan.tile, values, k < layer.components)


@triton.jit
def _products(tile: Tile, layer: tl.constexpr, plan: tl.constexpr) -> None:
    """Mix each component of some moments, and sum the products of neighbouring outputs."""
    matrix: tl.constexpr = layer.matrix
    half: tl.constexpr = matrix.block // 2
    for column in range(0, matrix.outputs, matrix.block):
        found = tl.full((plan.tile, half), 0, tl.float32)
        for component in range(layer.components):
            source = layer.source + component * matrix.inputs
            mixed = _product(tile, source, matrix, column, plan)
            left, right = tl.split(tl.reshape(mixed, (plan.tile, half, 2)))
            found += left * right
        k = column // 2 + tl.arange(0, half)[None, :]
        tl.store(tile.sheet + (layer.target + k) * plan.tile, found, 2 * k < matrix.outputs)


@triton.jit
def _products_back(tile: Tile, layer: tl.constexpr, plan: tl.constexpr) -> None:
    """From the derivatives by the products, at the other rows, get those by the moments.

    Its matrix has each two outputs exchanged. Mixing again is faster than storing the mixtures.
    """
    matrix: tl.constexpr = layer.matrix
    back: tl.constexpr = layer.back
    for column in range(0, matrix.outputs, matrix.block):
        k = column + tl.arange(0, matrix.block)[None, :]
        by = tl.load(tile.sheet + (layer.other + k // 2) * plan.tile, k < matrix.outputs, 0.0)
        for component in range(layer.components):
            offset = component * matrix.inputs
            by_mixed = by * _product(tile, layer.source + offset, matrix, column, plan)
            for row in range(0, back.outputs, back.block):
                found = tl.full((plan.tile, back.block), 0, tl.float32)
                found = _multiplied(by_mixed, tile, back, column, row, found)
                own = row + tl.arange(0, back.block)[None, :]
                targets = tile.sheet + (layer.target + offset + own) * plan.tile
                if matrix.outputs > matrix.block:
                    found += tl.load(targets, (own < back.outputs) & (column > 0), 0.0)
                tl.store(targets, found, own < back.outputs)
        tl.debug_barrier()


@triton.jit
def _gated(tile: Tile, layer: tl.constexpr, plan: tl.constexpr) -> None:
    """Write the sum of some mixed vectors, times the gates at the other rows, into the field."""
    matrix: tl.constexpr = layer.matrix
    for component in range(layer.components):
        source = layer.source + component * matrix.inputs
        found = tl.full((plan.tile, matrix.block), 0, tl.float32)
        for column in range(0, matrix.outputs, matrix.block):
            k = column + tl.arange(0, matrix.block)[None, :]
            gates = tl.load(tile.sheet + (layer.other + k) * plan.tile, k < matrix.outputs, 0.0)
            found += gates * _product(tile, source, matrix, column, plan)
        tl.store(tile.field + layer.target + component, tl.sum(found, 1, keep_dims=True))
