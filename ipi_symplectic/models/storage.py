"""The built-in model file: safetensors, with a versioned JSON record. Loading runs no code."""

import dataclasses
import hashlib
import json
import math
import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import safetensors
import safetensors.numpy
from ase.data import chemical_symbols

from ipi_symplectic.errors import ModelError
from ipi_symplectic.io.atomic import replacing
from ipi_symplectic.models.architecture import Architecture
from ipi_symplectic.models.catalogue import shipped_models
from ipi_symplectic.models.interface import Charges, HeldOut, ModelInfo, StateRange
from ipi_symplectic.step import Ring

FORMAT = "ipi-symplectic-model"
VERSION = 3
#: A model without charges is written in this version, which more releases read.
_VERSION_WITHOUT_CHARGES = 2

#: The parts of a weight's key that model files and training checkpoints spell otherwise.
_STORED_NAMES = {
    "predictor": "flight",
    "pair_force": "hint",
    "pair_force_scale": "hint_scale",
    "message_mixers": "relays",
}
_Weight = TypeVar("_Weight")


@dataclass(frozen=True, eq=False)
class StoredModel:
    """The content of a model file, which either back end can run.

    :param weights: by their names in the torch networks.
    :param training: a free-form account of the training.
    """

    architecture: Architecture
    weights: dict[str, np.ndarray]
    info: ModelInfo
    training: dict[str, Any]


def to_stored_keys(weights: Mapping[str, _Weight]) -> dict[str, _Weight]:
    """Give weights the keys that they have on disk."""
    return _renamed(weights, _STORED_NAMES)


def from_stored_keys(weights: Mapping[str, _Weight]) -> dict[str, _Weight]:
    """Give weights from disk the keys that they have in the code."""
    return _renamed(weights, {stored: name for name, stored in _STORED_NAMES.items()})


def write_stored(path: Path, model: StoredModel) -> None:
    """Store a model."""
    weights, info = to_stored_keys(model.weights), model.info
    record = {
        "version": VERSION if info.charges else _VERSION_WITHOUT_CHARGES,
        "architecture": dataclasses.asdict(model.architecture),
        "timestep": info.timestep,
        "numbers": info.numbers,
        "masses": [info.masses[number] for number in info.numbers],
        "impulse": info.has_impulse,
        "states": None if info.states is None else dataclasses.asdict(info.states),
        "training": model.training,
        "sha256": _checksum(weights),
    }
    if info.charges:
        values = [info.charges.values[number] for number in info.numbers]
        record["charges"] = dataclasses.asdict(info.charges) | {"values": values}
    with replacing(path) as temporary:
        temporary.write_bytes(safetensors.numpy.save(weights, {FORMAT: json.dumps(record)}))


def read_stored(path: Path) -> StoredModel:
    """Read a model, in the precision in which it was stored."""
    try:
        with safetensors.safe_open(path, "numpy") as stored:
            record = json.loads((stored.metadata() or {})[FORMAT])
            weights = {name: stored.get_tensor(name) for name in stored.keys()}  # noqa: SIM118
        if record["version"] > VERSION:
            raise ModelError(
                f"{path} has format version {record['version']}, but this release reads up to "
                f"{VERSION}; upgrade ipi-symplectic"
            )
        if _checksum(weights) != record["sha256"]:
            raise ValueError("its weights do not match their checksum")
        architecture = Architecture(**record["architecture"])
        masses = dict(zip(record["numbers"], map(float, record["masses"]), strict=True))
        positive = all(0 < x < math.inf for x in (*masses.values(), record["timestep"]))
        if not (positive and masses.keys() <= set(range(len(chemical_symbols)))):
            raise ValueError("it has an element, a mass or a time step that cannot be")
        info = ModelInfo(
            name=path.stem,
            timestep=float(record["timestep"]),
            numbers=tuple(masses),
            masses=masses,
            has_impulse=record["impulse"],
            states=_state_range(record["states"]),
            held_out=_held_out(record["training"]),
            cutoff=architecture.cutoff,
            explicit=architecture.kind == "explicit",
            objections=tuple(map(str, dict(record["training"]).get("objections") or ())),
            origin=_origin(path, record["training"]),
            charges=_charges(record) if record["version"] > _VERSION_WITHOUT_CHARGES else None,
        )
        return StoredModel(architecture, from_stored_keys(weights), info, record["training"])
    except (safetensors.SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
        raise damaged(path, error) from error


def damaged(name: str | Path, cause: Exception) -> ModelError:
    """Return the error for a model file whose content does not fit the format."""
    return ModelError(
        f"{name} is damaged or is not a model file ({type(cause).__name__}: {cause}); copy it "
        "again, or make one with `i-pi-symplectic train`"
    )


def _renamed(weights: Mapping[str, _Weight], names: dict[str, str]) -> dict[str, _Weight]:
    return {
        ".".join(names.get(part, part) for part in key.split(".")): weight
        for key, weight in weights.items()
    }


def _state_range(record: dict[str, Any] | None) -> StateRange | None:
    if record is None:
        return None
    volume = record["volume"] and tuple(record["volume"])
    ring = Ring(**record["ring"]) if record.get("ring") else None
    return StateRange(tuple(record["temperature"]), volume, record["closest"], ring)


def _charges(record: dict[str, Any]) -> Charges:
    own = record["charges"]
    values = dict(zip(record["numbers"], map(float, own["values"]), strict=True))
    return Charges(values, float(own["width"]), float(own["strength"]))


def _held_out(training: dict[str, Any]) -> HeldOut:
    """The account of the training is free-form, so it may lack either figure."""
    errors = dict(training).get("errors")
    values = [errors.get(name) if isinstance(errors, dict) else None for name in ("dp", "guess")]
    return HeldOut(*(x if isinstance(x, float) and 0 < x < math.inf else 0.0 for x in values))


def _origin(path: Path, training: dict[str, Any]) -> str:
    """A potential that has no name can still be served by an i-PI client."""
    source = path.stem if path in shipped_models().values() else str(path.absolute())
    potential = ["--socket", "mend"]
    match training.get("calculators"):
        case [str(name)] if name not in ("socket", "imported", "None"):
            potential = ["--calculator", name]
    return shlex.join(["--from", source, *potential])


def _checksum(weights: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name in sorted(weights):
        digest.update(weights[name].tobytes())
    return digest.hexdigest()
