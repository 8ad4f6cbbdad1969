"""A random model, and processes that end with their test."""

import pytest
from support.networks import random_model_file
from support.processes import Processes

from ipi_symplectic import Stepper, load_model


@pytest.fixture(scope="session")
def model(tmp_path_factory):
    return random_model_file(tmp_path_factory.mktemp("model") / "random.safetensors")


@pytest.fixture(scope="session")
def stepper(model):
    return Stepper(load_model(model))


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started
