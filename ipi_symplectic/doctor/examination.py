"""All the checks, in the order in which one fault would cause another."""

import dataclasses
from collections.abc import Iterator

from ipi_symplectic.doctor import environment, runs
from ipi_symplectic.doctor.findings import REPORT, Finding, in_words, isolated

#: Seconds that a check may be silent. A cluster's file system can take a minute to import torch.
_TIMEOUT = 180.0
#: The same while a GPU's kernels compile, perhaps on a single core.
_COMPILING_TIMEOUT = 600.0
_SAME_FOR_ANY_MODEL = ("metatomic", "GPUs", "native kernel")


def examine(model: str | None, device: str, compile: str) -> Iterator[Finding]:
    """Yield the findings as they are made.

    :param model: whose steps are compared and timed; by default, a shipped one of each kind.
    :param device: the GPU to check besides the CPU; ``auto`` for all of them.
    :param compile: ``off`` skips a GPU's kernels.
    """
    yield environment.machine()
    yield environment.versions()
    yield runs.hook(_TIMEOUT)
    try:
        yield from _back_ends(model or runs.SHIPPED, device, compile)
        if model is None:
            yield from _explicit_back_ends(device, compile)
    except ImportError as error:
        yield Finding("libraries", "failed", in_words(error), f"install it again; {REPORT}")
    yield from isolated("short run", runs.RUN_REMEDY, _TIMEOUT, runs.short_run, device)


def _explicit_back_ends(device: str, compile: str) -> Iterator[Finding]:
    for finding in _back_ends(runs.SHIPPED_EXPLICIT, device, compile):
        if finding.name not in _SAME_FOR_ANY_MODEL:
            yield dataclasses.replace(finding, name=f"explicit: {finding.name}")
        if finding.name == "model":
            return


def _back_ends(source: str, device: str, compile: str) -> Iterator[Finding]:
    from ipi_symplectic.doctor import backends

    reference, gpus = None, []
    for item in isolated("torch", backends.TORCH_REMEDY, _TIMEOUT, backends.on_cpu, source):
        if not isinstance(item, Finding):
            reference = item
            continue
        gpus += item.values.get("devices", [])
        if item.name == "model":
            source = runs.SHIPPED
        yield item
    remedy = "use --backend torch, and report this output"
    yield from isolated("native step", remedy, _TIMEOUT, backends.native, source, reference)
    chosen = {"auto": gpus, "cpu": [], "cuda": ["cuda:0"]}.get(device, [device])
    for gpu in chosen if reference else ():
        arguments = (source, gpu, compile, reference)
        name = f"torch on {gpu}"
        yield from isolated(
            name, backends.GPU_REMEDY, _COMPILING_TIMEOUT, backends.on_gpu, *arguments
        )
