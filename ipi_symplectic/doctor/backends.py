"""Each back end and device: whether its step agrees with the reference, and how fast it is.

The reference is plain torch on the CPU in float64. These checks run in processes of their own.
"""

import importlib
import statistics
import time
from collections.abc import Iterator
from pathlib import Path

from ipi_symplectic.doctor.findings import REPORT, Finding, in_words
from ipi_symplectic.log import handled_by
from ipi_symplectic.models.coulomb.kicks import with_charges
from ipi_symplectic.models.gpu_check import (
    AGREEMENT,
    UnsupportedDevice,
    step_difference,
    trial_request,
    trial_step,
)
from ipi_symplectic.models.interface import Model, SolvedStep
from ipi_symplectic.models.loading import builtin_path, load_model
from ipi_symplectic.models.native.library import REMEDY, KernelMissing, usable_instructions
from ipi_symplectic.models.native.model import NativeModel
from ipi_symplectic.models.storage import read_stored

#: Atoms along an edge of the cube that is timed.
_TIMED_SIDE = 5
#: Enough for a steady median, though each back end is timed in turn.
_TIMED_SECONDS = 0.4
TORCH_REMEDY = f"install torch again, with `pip install --force-reinstall torch`; {REPORT}"
GPU_REMEDY = (
    "check that nvidia-smi shows the GPU with free memory, and that this build of torch supports "
    f"it and its driver; {REPORT}, and use --device cpu"
)
_KERNEL_REMEDY = (
    "the kernels need an NVIDIA card, Triton 3.6 or later, a C compiler, Python's headers and a "
    f"cache that can be written; {REPORT}"
)


def libraries() -> Iterator[Finding]:
    """Check that torch loads with the libraries that are built against it, and list its GPUs."""
    import torch

    try:
        importlib.import_module("ipi_symplectic.models.metatomic.adapter")
        yield Finding("metatomic", "ok", f"loads with torch {torch.__version__}")
    except Exception as error:
        remedy = "pip install --upgrade metatomic-torch metatensor-torch, for this version of torch"
        yield Finding("metatomic", "failed", in_words(error), remedy)
    toolkit = torch.version.cuda or torch.version.hip
    build = f"built for CUDA or ROCm {toolkit}" if toolkit else "built for CPUs only"
    cards = range(torch.cuda.device_count() if torch.cuda.is_available() else 0)
    gpus = {f"cuda:{k}": torch.cuda.get_device_properties(k) for k in cards}
    names = [
        f"{place} {gpu.name}, {gpu.total_memory / 2**30:.0f} GB" for place, gpu in gpus.items()
    ]
    detail, values = f"{'; '.join(names) or 'none'}; torch is {build}", {"devices": list(gpus)}
    if not gpus and Path("/dev/nvidiactl").exists():
        remedy = (
            "this machine has an NVIDIA driver; to use it, ask the batch system for a GPU, and "
            "install a build of torch for the CUDA version that nvidia-smi shows"
        )
        yield Finding("GPUs", "warning", detail, remedy, values)
    else:
        yield Finding("GPUs", "ok", detail, values=values)


def on_cpu(source: str) -> Iterator[Finding | SolvedStep]:
    """Yield the findings of :func:`libraries`, the reference step, and those of torch on a CPU."""
    yield from libraries()
    try:
        reference = trial_step(_in_torch(source, "cpu", "float64"))
    except Exception as error:
        remedy = f"give --model a model file, or a name from `i-pi-symplectic models`; {REPORT}"
        yield Finding("model", "failed", in_words(error), remedy)
        return
    yield reference
    yield _measured("torch on cpu", _in_torch(source, "cpu"), reference, TORCH_REMEDY)


def on_gpu(source: str, device: str, compile: str, reference: SolvedStep) -> Iterator[Finding]:
    """Check plain torch on a GPU, and then the kernels, unless ``compile`` is off."""
    name = f"torch on {device}"
    try:
        yield _measured(name, _in_torch(source, device), reference, GPU_REMEDY)
    except UnsupportedDevice as error:
        yield Finding(name, "warning", str(error), "use --device cpu")
    if compile == "off" or builtin_path(source) is None:
        return
    notes: list[str] = []
    with handled_by(lambda level, text: notes.append(text)):
        model = load_model(source, device=device, dtype="float32", compile="on")
    if model.backend == "triton":
        yield _measured(f"kernels on {device}", model, reference, _KERNEL_REMEDY)
    else:
        yield Finding(f"kernels on {device}", "failed", "; ".join(notes), _KERNEL_REMEDY)


def native(source: str, reference: SolvedStep | None) -> Iterator[Finding]:
    """Check each set of instructions that runs here; against the portable one without torch."""
    try:
        usable = usable_instructions()
    except KernelMissing as error:
        detail = f"{error}, so steps on a CPU are ten or more times slower"
        yield Finding("native kernel", "warning", detail, REMEDY)
        return
    detail = f"runs with {', '.join(usable)}; the first is used"
    yield Finding("native kernel", "ok", detail, values={"instructions": usable})
    if (path := builtin_path(source)) is None:
        return
    stored = read_stored(path)
    reference = reference or trial_step(with_charges(NativeModel(stored, None, "portable")))
    for instructions in reversed(usable):
        model = with_charges(NativeModel(stored, None, instructions))
        yield _measured(f"native, {instructions}", model, reference, f"{REMEDY}; {REPORT}")


def _in_torch(source: str, device: str, dtype: str | None = None) -> Model:
    return load_model(source, device=device, dtype=dtype, compile="off", backend="torch")


def _measured(name: str, model: Model, reference: SolvedStep, remedy: str) -> Finding:
    model.use_threads(1)
    difference = step_difference(trial_step(model), reference)
    request, times = trial_request(model.info, _TIMED_SIDE), [0.0]
    model.advance([request], closest=False)
    while len(times) < 3 or sum(times) < _TIMED_SECONDS:
        began = time.perf_counter()
        model.advance([request], closest=False)
        times.append(time.perf_counter() - began)
    pace = 1e6 * statistics.median(times[1:]) / len(request.numbers)
    detail = f"differs from the reference by {difference:.1e}; {pace:.0f} µs per atom and step"
    values = {"difference": difference, "microseconds_per_atom_step": pace}
    if difference <= AGREEMENT:
        return Finding(name, "ok", detail, values=values)
    return Finding(name, "failed", detail, remedy, values)
