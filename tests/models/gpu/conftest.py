"""The kernels run on a GPU if there is one, and otherwise in Triton's interpreter."""

from dataclasses import replace

import pytest
import torch

from ipi_symplectic import load_model
from ipi_symplectic.models.storage import write_stored

pytest.importorskip("triton")

from support import triton_modes  # noqa: E402

from ipi_symplectic.models.gpu import tuning  # noqa: E402
from ipi_symplectic.models.gpu.model import GpuModel  # noqa: E402

ON_GPU = torch.cuda.is_available()
if not ON_GPU:
    triton_modes.hurry_the_interpreter()
    triton_modes.let_constants_lead()
    triton_modes.allow_new_numpy()


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    def write(*stored):
        paths = [tmp_path_factory.mktemp("model") / "model.safetensors" for _ in stored]
        for path, each in zip(paths, stored, strict=True):
            write_stored(path, each)
        return paths

    return write


@pytest.fixture(scope="session")
def oracle(files):
    return lambda *stored: load_model(*files(*stored), device="cpu", dtype="float64")


@pytest.fixture(scope="session")
def kernels(files):
    """Makes a model with one of the tunings, whatever the size of the system."""

    def load(*stored, size="small"):
        chosen = tuning.TUNINGS[size]
        if not ON_GPU:  # The interpreter takes as long over a large program as over a small one.
            chosen = replace(chosen, threads=4096)
        return GpuModel(stored, torch.device("cuda" if ON_GPU else "cpu"), chosen)

    return load
