"""A built-in model as the text file that ``src/model_file.hpp`` reads."""

import os
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from ase.data import chemical_symbols

from ipi_symplectic.errors import ModelError
from ipi_symplectic.io.atomic import refuse_to_replace, replacing
from ipi_symplectic.models import validity
from ipi_symplectic.models.loading import builtin_path
from ipi_symplectic.models.native.model import architecture_fields
from ipi_symplectic.models.storage import StoredModel, read_stored
from ipi_symplectic.monitor import novelty, ranges, reminders, runaway

FORMAT = "ipi-symplectic-lammps"
VERSION = 3
#: A model without charges is written in this version, which older plugins read too.
_VERSION_WITHOUT_CHARGES = 2
#: The limits by which the fix warns of a run, stops it or refuses it, under their names in Python.
_LIMITS = {
    novelty: "NOVELTY_LIMIT NOVELTY_STEPS SETTLED_STEPS FIRST_STEPS ATOM_NOVELTY_LIMIT "
    "FEW_ATOMS WIDEST_RATIO LASTING_STEPS",
    ranges: "RANGE_STRIDE TEMPERATURE_MARGIN TEMPERATURE_DEVIATIONS VOLUME_MARGIN DISTANCE_SHARE "
    "COLLAPSE_SHARE VACUUM",
    reminders: "FIRST_WAIT FIRST_FAILURES",
    runaway: "HEATING_FACTOR HEATING_DEVIATIONS HOTTEST_UNKNOWN HEATING_STEPS VOLUME_FACTOR "
    "VOLUME_FACTOR_UNKNOWN GAS_DEVIATIONS",
    validity: "MASS_TOLERANCE TIMESTEP_TOLERANCE",
}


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
    lines = [["origin", stored.info.origin.replace("\n", " ")], *_lines(stored)]
    body = os.fsencode("".join(" ".join(map(str, line)) + "\n" for line in lines))
    version = VERSION if stored.info.charges else _VERSION_WITHOUT_CHARGES
    with replacing(output) as temporary:
        temporary.write_bytes(f"{FORMAT} {version} {zlib.crc32(body)}\n".encode() + body)
    return stored


def limit_lines() -> list[str]:
    """Return the file's lines that hold the limits."""
    return [
        f"limit.{name.lower()} {getattr(module, name)}"
        for module, names in _LIMITS.items()
        for name in names.split()
    ]


def _lines(stored: StoredModel) -> Iterator[Sequence[object]]:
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
    yield from zip(("coldest", "hottest"), states.temperature if states else (0, 0), strict=True)
    volumes = (states and states.volume) or (0, 0)
    yield from zip(("smallest_volume", "largest_volume"), volumes, strict=True)
    pairs = (ranges.pair_name(first, second) for first in info.numbers for second in info.numbers)
    yield ["closest", *(states.closest.get(pair, 0) if states else 0 for pair in pairs)]
    yield from ([line] for line in limit_lines())
    if charges := info.charges:
        # As a weight they reach ``sym_create`` from any other reader, and are refused there.
        yield ["weight.charges", *(charges.values[number] for number in info.numbers)]
        yield from (["charge_width", charges.width], ["charge_strength", charges.strength])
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
