"""From a name or a path to a model on a device."""

import functools
import logging
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ipi_symplectic.errors import InputError, ModelError
from ipi_symplectic.models.backends import compile_mode, is_cpu, may_be_native, may_use_kernels
from ipi_symplectic.models.catalogue import shipped_models
from ipi_symplectic.models.coulomb.kicks import with_charges
from ipi_symplectic.models.devices import choose_device, is_automatic, may_have_gpu
from ipi_symplectic.models.gpu_check import checked_on_gpu
from ipi_symplectic.models.interface import Model
from ipi_symplectic.models.metatomic import hub
from ipi_symplectic.models.native.library import REMEDY, KernelMissing
from ipi_symplectic.models.native.model import NativeModel
from ipi_symplectic.models.placement import PlacedModel, paired_in_torch
from ipi_symplectic.models.storage import StoredModel, read_stored
from ipi_symplectic.models.validity import require_fit

if TYPE_CHECKING:
    import torch

    from ipi_symplectic.models.in_torch import TorchModel

_LOG = logging.getLogger(__name__)


def load_model(
    model: str | Path | None,
    direct: str | Path | None = None,
    device: str = "auto",
    dtype: str | None = None,
    symmetrize: bool = True,
    compile: str = "auto",
    backend: str = "auto",
    allow_unfit: bool = False,
) -> Model:
    """Load a model for :class:`Stepper`.

    :param model: a built-in model file, a shipped name, a metatomic S³ file or a hub name.
    :param direct: a direct model of any of those kinds, to make the guess instead.
    :param device: ``cpu``, ``cuda``, ``cuda:1``, or ``auto`` for the faster at each request's size.
    :param dtype: ``float32`` or ``float64``; by default, the one in which the model was stored.
    :param symmetrize: average a metatomic S³ over ±p, which makes its step time-reversible.
    :param compile: ``off`` for plain torch on a GPU, where ``auto`` and ``on`` use its kernels.
    :param backend: ``native`` for the step in C++, ``torch`` for plain torch, or ``auto``: a
        built-in model in float32 then runs natively on a CPU, and in Triton's kernels on a GPU.
    :param allow_unfit: load a model that ``learn`` or ``train`` has called NOT fit to run, or an S³
        that is not symplectic.
    :raises ModelError: if a file is missing, damaged, of the wrong kind or not fit to run.
    """
    if dtype not in (None, "float32", "float64"):
        raise InputError(f"dtype must be float32 or float64, got {dtype!r}")
    if direct == model and direct and builtin_path(direct):
        direct = None  # A built-in model holds its own.
    sources = [source for source in (model, direct) if source]
    if not sources:
        raise ModelError("no model was given; name an S³ model, a direct model or both")
    paths = [path for path in map(_existing_builtin_path, sources) if path is not None]
    device, mode = str(device), compile_mode(compile)
    if len(paths) == len(sources):
        loaded = builtin_model([read_stored(path) for path in paths], device, dtype, mode, backend)
    else:
        may_be_native(backend, False, device, dtype)
        in_torch = functools.partial(_load_in_torch, model, direct, dtype, symmetrize)
        place, named = choose_device(device), not is_automatic(device)
        loaded = in_torch(place) if place.type == "cpu" else checked_on_gpu(in_torch, place, named)
        loaded = with_charges(loaded)
    if not allow_unfit:
        require_fit(loaded.info)
    return loaded


def builtin_model(
    stored: Sequence[StoredModel], device: str, dtype: str | None, compile: str, backend: str
) -> Model:
    """Return a built-in model, with another's guess if two are given; see :func:`load_model`."""
    precise = any(w.dtype == np.float64 for each in stored for w in each.weights.values())
    if precise and dtype is None and backend != "native":
        dtype = "float64"
    may_be_native(backend, True, device, dtype)
    if not is_automatic(device) and not is_cpu(device):
        choose_device(device)
    native = _native(stored, backend) if may_be_native(backend, True, "cpu", dtype) else None
    cpu = native or paired_in_torch(stored, choose_device("cpu"), dtype)
    kernels = dtype != "float64" and may_use_kernels(backend, compile)
    # Plain torch on a GPU is never the faster choice where the native step runs.
    stays = is_automatic(device) and ((native and not kernels) or not may_have_gpu())
    placed = cpu if is_cpu(device) or stays else PlacedModel(stored, cpu, device, kernels, dtype)
    return with_charges(placed)


def _native(stored: Sequence[StoredModel], backend: str) -> Model | None:
    """Return ``None`` where torch must serve instead, unless the user asked for this back end."""
    try:
        return NativeModel(action=stored[0], direct=stored[1] if len(stored) > 1 else None)
    except KernelMissing as error:
        if backend == "native":
            raise ModelError(f"{error}; use the backend torch, or {REMEDY}") from error
        _note_slow_path(str(error))
        return None


@functools.cache
def _note_slow_path(reason: str) -> None:
    _LOG.warning("steps run in torch, ten or more times slower, since %s; %s", reason, REMEDY)


def _load_in_torch(
    model: str | Path | None,
    direct: str | Path | None,
    dtype: str | None,
    symmetrize: bool,
    place: "torch.device",
) -> Model:
    import torch

    from ipi_symplectic.models.builtin.kinds import in_torch
    from ipi_symplectic.models.builtin.storage import read_model
    from ipi_symplectic.models.combined import CombinedModel

    precision = getattr(torch, dtype) if dtype else None

    def load(source: str | Path, action: bool) -> "TorchModel":
        path = builtin_path(source)
        if path is not None:
            return in_torch(read_model(path), place, precision)
        from ipi_symplectic.models.metatomic.adapter import MetatomicModel

        return MetatomicModel(str(source), action, place, precision, symmetrize)

    if not model:
        return load(str(direct), action=False)
    main, direct = load(model, action=True), direct or hub.direct_partner(str(model))
    return main if direct is None else CombinedModel(main, load(direct, action=False))


def _existing_builtin_path(source: str | Path) -> Path | None:
    path = builtin_path(source)
    if path is None and not Path(source).is_file() and not hub.is_hub_name(str(source)):
        raise ModelError(
            f"there is no model file {source}; give the path of one, or a shipped model: "
            f"{', '.join(shipped_models())}"
        )
    return path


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
