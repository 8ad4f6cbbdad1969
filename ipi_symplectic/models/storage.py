"""The built-in model file: safetensors, with a versioned JSON record. Loading runs no code."""

import dataclasses
import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch

from ipi_symplectic.errors import ModelError
from ipi_symplectic.files import replacing
from ipi_symplectic.models.interface import ModelInfo, StateRange
from ipi_symplectic.models.networks import Architecture, Networks

FORMAT = "ipi-symplectic-model"
VERSION = 1


@dataclass(frozen=True, eq=False)
class ModelFile:
    """Networks, what they were made for, and a free-form account of their training."""

    networks: Networks
    info: ModelInfo
    training: dict[str, Any]


def write_model(path: Path, model: ModelFile) -> None:
    """Store a model."""
    weights = {name: w.cpu().contiguous() for name, w in model.networks.state_dict().items()}
    info = model.info
    record = {
        "version": VERSION,
        "architecture": dataclasses.asdict(model.networks.architecture),
        "timestep": info.timestep,
        "numbers": info.numbers,
        "masses": [info.masses[number] for number in info.numbers],
        "impulse": info.has_impulse,
        "states": None if info.states is None else dataclasses.asdict(info.states),
        "training": model.training,
        "sha256": _checksum(weights),
    }
    with replacing(path) as temporary:
        temporary.write_bytes(safetensors.torch.save(weights, {FORMAT: json.dumps(record)}))


def read_model(path: Path) -> ModelFile:
    """Load a model onto the CPU, in the precision in which it was stored."""
    try:
        with safetensors.safe_open(path, "pt") as stored:
            record = json.loads((stored.metadata() or {})[FORMAT])
            weights = {name: stored.get_tensor(name).clone() for name in stored.keys()}  # noqa: SIM118
        if record["version"] > VERSION:
            raise ModelError(
                f"{path} has format version {record['version']}, but this release reads up to "
                f"{VERSION}; upgrade ipi-symplectic"
            )
        if _checksum(weights) != record["sha256"]:
            raise ValueError("its weights do not match their checksum")
        with torch.random.fork_rng(devices=[]):
            networks = Networks(len(record["numbers"]), Architecture(**record["architecture"]))
        networks.load_state_dict(weights, assign=True)
        info = ModelInfo(
            name=path.stem,
            timestep=float(record["timestep"]),
            numbers=tuple(record["numbers"]),
            masses=dict(zip(record["numbers"], record["masses"], strict=True)),
            has_impulse=record["impulse"],
            states=_state_range(record["states"]),
        )
        return ModelFile(networks.requires_grad_(False), info, record["training"])
    except (
        safetensors.SafetensorError,
        OSError,
        KeyError,
        TypeError,
        ValueError,
        RuntimeError,
    ) as e:
        raise ModelError(
            f"{path} is damaged or is not a model file ({type(e).__name__}: {e}); copy it again, "
            "or make one with `i-pi-symplectic train`"
        ) from e


def _state_range(record: dict[str, Any] | None) -> StateRange | None:
    if record is None:
        return None
    volume = record["volume"] and tuple(record["volume"])
    return StateRange(tuple(record["temperature"]), volume, record["closest"])


def _checksum(weights: dict[str, torch.Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(weights):
        digest.update(weights[name].numpy().tobytes())
    return digest.hexdigest()
