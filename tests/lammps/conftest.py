"""The plugin, built once as a user builds it, unless ``PLUGIN_UNDER_TEST`` names one."""

import os
from pathlib import Path

import pytest
from support.commands import command
from support.lammps_runs import Lammps


@pytest.fixture(scope="session")
def plugin(tmp_path_factory):
    if named := os.environ.get("PLUGIN_UNDER_TEST"):
        return Path(named)
    folder = tmp_path_factory.mktemp("plugin")
    assert f"plugin load {folder}/symplecticplugin.so\n" in command("lammps build", folder)
    return folder / "symplecticplugin.so"


@pytest.fixture
def lammps(plugin, processes):
    return Lammps(plugin, processes)
