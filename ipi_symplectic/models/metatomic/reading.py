"""Opening a metatomic file or a metatrain checkpoint, and finding out what it is."""

import contextlib
import math
import warnings
from pathlib import Path

import torch
from metatomic.torch import AtomisticModel, load_atomistic_model, pick_device

from ipi_symplectic.errors import ModelError
from ipi_symplectic.models.gpu_check import UnsupportedDevice
from ipi_symplectic.models.interface import ModelInfo

ACTION_OUTPUT = "mtt::S3"
#: Each quantity has an older spelling, which files and engines still use.
SPELLINGS = {"position": "positions", "momentum": "momenta", "mass": "masses"}


def open_model(path: Path, name: str) -> AtomisticModel:
    """Load a model onto the CPU. Both kinds of file hold code, which this runs."""
    try:
        with warnings.catch_warnings(action="ignore"):
            if path.suffix != ".ckpt":
                return load_atomistic_model(path)
            from metatrain.utils.io import model_from_checkpoint

            checkpoint = torch.load(path, map_location="cpu", weights_only=False)
            return model_from_checkpoint(checkpoint, context="export").export()
    except ImportError as error:
        raise ModelError(f"the checkpoint {name} needs a package: pip install metatrain") from error
    except Exception as error:  # Unpickling and TorchScript fail in every way that Python has.
        reason = str(error).strip().partition("\n")[0]
        raise ModelError(
            f"{name} is damaged, or is neither an exported metatomic model nor a .ckpt of "
            f"metatrain ({reason}); copy or export it again"
        ) from error


def require_support(model: AtomisticModel, name: str, device: torch.device) -> None:
    """Refuse a device that is not among those that the model declares, if it declares any."""
    supported = model.capabilities().supported_devices
    try:
        pick_device(supported or [device.type], str(device))
    except (RuntimeError, ValueError) as error:
        raise UnsupportedDevice(
            f"{name} does not run on {device}, only on {' or '.join(supported)}; choose that with "
            "--device"
        ) from error


def takes_any_masses(model: AtomisticModel) -> bool:
    """Say whether it is an exported built-in model, which computes with the masses it is given."""
    return getattr(model.module, "original_name", "") == "_Exported"


def output_names(model: AtomisticModel, name: str) -> list[str]:
    """Return the model's own names for its positions and its momenta."""
    offered = model.capabilities().outputs
    names = [key if key in offered else SPELLINGS[key] for key in ("position", "momentum")]
    if not all(key in offered for key in names):
        raise ModelError(
            f"{name} has no position and momentum outputs, only {', '.join(offered)}; an energy "
            "model goes after --calculator"
        )
    return names


def describe(model: AtomisticModel, name: str, action: bool, symmetrize: bool) -> ModelInfo:
    """Return what the model was made for; refuse a direct one as S³, and the reverse."""
    capabilities = model.capabilities()
    if action and ACTION_OUTPUT not in capabilities.outputs:
        raise ModelError(
            f"{name} has no {ACTION_OUTPUT} output, so it is a direct model; give it with --direct"
        )
    if not action and ACTION_OUTPUT in capabilities.outputs:
        raise ModelError(f"{name} is an S³ model and not a direct one; give it with --model")
    if capabilities.length_unit.lower() not in ("a", "angstrom"):
        raise ModelError(f"{name} must have lengths in Å, got {capabilities.length_unit!r}")
    timestep = float(getattr(model.module, "timestep", math.nan))
    if not timestep > 0:
        raise ModelError(f"{name} does not record its time step; give its module a timestep in fs")
    table = getattr(model.module, "masses", torch.zeros(0)).tolist()
    numbers = tuple(sorted(capabilities.atomic_types))
    masses = {z: table[z] for z in numbers if z < len(table) and table[z] > 0}
    flaw = None if symmetrize else f"{name} is not symmetrised in p"
    objections: tuple[str, ...] = ()
    if action and not _equal_scales(model):
        flaw = f"{name} was trained with different scales for Δq and Δp, and is not symplectic"
        objections = (f"{flaw}; metatrain needs scale_targets: false",)
    return ModelInfo(
        name=name,
        timestep=round(timestep, 5),
        numbers=numbers,
        masses=masses,
        has_action=action,
        has_direct=not action,
        irreversible=flaw,
        objections=objections,
    )


def _equal_scales(model: AtomisticModel) -> bool:
    """metatrain multiplies each output, and each species, by a scale of its own."""
    with contextlib.suppress(AttributeError, KeyError, RuntimeError):
        scales = model.module.scaler.model.scales
        names = output_names(model, "")
        values = torch.cat([scales[key].block().values.flatten() for key in names])
        return bool(values.max() - values.min() <= 1e-5 * values.abs().max())
    return True
