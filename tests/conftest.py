"""Settings for every test and for the processes that tests start."""

import os
import signal

import pytest
from support.processes import Processes

from ipi_symplectic.models.devices import gpu_count

# Tests run several processes at once.
os.environ["OMP_NUM_THREADS"] = "1"
if not gpu_count():
    if os.environ.get("IPI_SYMPLECTIC_REQUIRE_GPU"):
        raise RuntimeError("IPI_SYMPLECTIC_REQUIRE_GPU is set, but torch sees no GPU")
    os.environ["TRITON_INTERPRET"] = "1"
# A shell's background job ignores Ctrl-C, and so would the processes that tests send it to.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def model(tmp_path_factory):
    """A random model of aluminium."""
    from support.networks import random_model_file

    return random_model_file(tmp_path_factory.mktemp("model") / "random.safetensors")


@pytest.fixture(scope="session")
def stepper(model):
    from ipi_symplectic import Stepper, load_model

    return Stepper(load_model(model))


@pytest.fixture
def processes(tmp_path):
    """Starts processes that end with their test."""
    with Processes(tmp_path) as started:
        yield started
