"""The model of the tests that start drivers."""

import pytest
from support.networks import random_model_file

from ipi_symplectic import Stepper, load_model


@pytest.fixture(scope="session")
def model(tmp_path_factory):
    """In float32, so that no driver spends seconds on importing torch."""
    return random_model_file(tmp_path_factory.mktemp("model") / "al.safetensors", dtype="float32")


@pytest.fixture(scope="session")
def stepper(model):
    return Stepper(load_model(model))
