"""A built-in model as the text file that ``src/model_file.hpp`` reads."""

import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ase.data import chemical_symbols

from ipi_symplectic.errors import ModelError
from ipi_symplectic.io.atomic import refuse_to_replace, replacing
from ipi_symplectic.models.loading import builtin_path
from ipi_symplectic.models.native.model import architecture_fields
from ipi_symplectic.models.storage import StoredModel, read_stored
from ipi_symplectic.monitor.ranges import pair_name

FORMAT = "ipi-symplectic-lammps"
VERSION = 1


def export_for_lammps(source: str, output: Path, force: bool = False) -> StoredModel:
    """Write a built-in model or a shipped name for ``fix symplectic``, and return that model.

    :param force: replace a file of that name even if it is no such model.
    """
    path = builtin_path(source)
    if path is None:
        raise ModelError(
            f"{source} is not a built-in model file or a shipped name; LAMMPS runs the models "
            "that `learn` and `train` make"
        )
    stored = read_stored(path)
    refuse_to_replace(output, force, _is_exported)
    body = "".join(" ".join(map(str, line)) + "\n" for line in _lines(stored)).encode()
    with replacing(output) as temporary:
        temporary.write_bytes(f"{FORMAT} {VERSION} {zlib.crc32(body)}\n".encode() + body)
    return stored


def _lines(stored: StoredModel) -> Iterator[list[object]]:
    info, states = stored.info, stored.info.states
    yield ["elements", *(chemical_symbols[number] for number in info.numbers)]
    yield ["numbers", *info.numbers]
    yield ["masses", *(info.masses[number] for number in info.numbers)]
    yield ["timestep", info.timestep]
    yield ["cutoff", stored.architecture.cutoff]
    yield from ([name, value] for name, value in architecture_fields(stored.architecture).items())
    yield ["virial", "trained" if info.has_impulse else "untrained"]
    yield ["gap", info.held_out.guess]
    # A zero stands for what is not known.
    yield ["hottest", states.temperature[1] if states else 0]
    yield ["smallest_volume", states.volume[0] if states and states.volume else 0]
    pairs = (pair_name(first, second) for first in info.numbers for second in info.numbers)
    yield ["closest", *(states.closest.get(pair, 0) if states else 0 for pair in pairs)]
    for name, weight in stored.weights.items():
        # Nine digits bring every float32 back to the bit.
        values = np.asarray(weight, np.float32).ravel().tolist()
        yield [f"weight.{name}", *(f"{value:.9g}" for value in values)]


def _is_exported(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(FORMAT)) == FORMAT.encode()
    except OSError:
        return False
