"""The libraries under test: every vector width, or the one that ``KERNEL_UNDER_TEST`` names."""

import functools
import os
from pathlib import Path

import pytest

from ipi_symplectic.models.native import build, library
from ipi_symplectic.models.native.model import NativeModel


@pytest.fixture(scope="session")
def native():
    """Makes a model on the fastest library. CI names one that has the sanitizers built in."""
    named = os.environ.get("KERNEL_UNDER_TEST")
    instructions = library.usable_instructions()[0]
    loaded = library.open_library(Path(named)) if named else None
    return lambda action, direct=None: NativeModel(action, direct, instructions, loaded)


@pytest.fixture(scope="session")
def of_width(tmp_path_factory):
    """Makes a model on vectors of a width: in the portable form, if this processor lacks them."""

    @functools.cache
    def load(lanes):
        for name in library.usable_instructions():
            if library.installed_library(name).sym_lanes() == lanes:
                return library.installed_library(name)
        path = tmp_path_factory.mktemp("kernel") / f"lanes-{lanes}.so"
        build.compile_library(path, [f"-DSYM_LANES={lanes}", "-Og"])
        return library.open_library(path)

    def make(stored, lanes):
        assert load(lanes).sym_lanes() == lanes
        return NativeModel(stored, None, "portable", load(lanes))

    return make
