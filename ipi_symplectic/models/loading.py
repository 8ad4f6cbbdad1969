"""From a name or a path to a model on a device."""

import zipfile
from pathlib import Path

import torch

from ipi_symplectic.errors import InputError, ModelError
from ipi_symplectic.models.builtin.compiled import compile_mode
from ipi_symplectic.models.builtin.model import BuiltinModel
from ipi_symplectic.models.builtin.storage import read_model
from ipi_symplectic.models.catalogue import shipped_models
from ipi_symplectic.models.combined import CombinedModel
from ipi_symplectic.models.devices import choose_device
from ipi_symplectic.models.implicit import TorchModel
from ipi_symplectic.models.interface import Model
from ipi_symplectic.models.metatomic import hub

_DTYPES = {None: None, "float32": torch.float32, "float64": torch.float64}


def load_model(
    model: str | Path | None,
    direct: str | Path | None = None,
    device: str = "auto",
    dtype: str | None = None,
    symmetrize: bool = True,
    compile: str = "auto",
    backend: str = "auto",
) -> Model:
    """Load a model for :class:`Stepper`.

    :param model: a built-in model file, a shipped name, a metatomic S³ file or a hub name.
    :param direct: a direct model of any of those kinds, to make the guess instead.
    :param device: ``cpu``, ``cuda``, ``cuda:1``, or ``auto`` for a GPU if there is one.
    :param dtype: ``float32`` or ``float64``; by default, the one in which the model was stored.
    :param symmetrize: average a metatomic S³ over ±p, which makes its step time-reversible.
    :param compile: ``auto``, ``on`` or ``off``: whether built-in networks are compiled.
    :raises ModelError: if a file is missing, damaged or of the wrong kind.
    """
    if dtype not in _DTYPES:
        raise InputError(f"dtype must be float32 or float64, got {dtype!r}")
    place, mode = choose_device(device), compile_mode(compile)

    def load(source: str | Path, action: bool) -> TorchModel:
        path = builtin_path(source)
        if path is not None:
            return BuiltinModel(read_model(path), place, _DTYPES[dtype], mode)
        if not Path(source).is_file() and not hub.is_hub_name(str(source)):
            raise ModelError(
                f"there is no model file {source}; give the path of one, or a shipped model: "
                f"{', '.join(shipped_models())}"
            )
        from ipi_symplectic.models.metatomic.adapter import MetatomicModel

        return MetatomicModel(str(source), action, place, _DTYPES[dtype], symmetrize)

    if model is None:
        if direct is None:
            raise ModelError("no model was given; name an S³ model, a direct model or both")
        return load(direct, action=False)
    main, direct = load(model, action=True), direct or hub.direct_partner(str(model))
    return main if direct is None else CombinedModel(main, load(direct, action=False))


def builtin_path(source: str | Path) -> Path | None:
    """Return the built-in model file that ``source`` names; ``None`` if it names something else."""
    path = Path(source)
    if not path.is_file():
        return shipped_models().get(str(source))
    # metatomic files and checkpoints are zip archives. A cut-off one is told by its ending.
    with path.open("rb") as file:
        start = file.read(9)
    if start[8:] == b"{":
        return path
    return None if zipfile.is_zipfile(path) or path.suffix in (".pt", ".ckpt") else path
