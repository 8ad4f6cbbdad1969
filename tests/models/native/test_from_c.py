"""The C example, built by the commands at its top, takes the steps that Python takes."""

import re
import subprocess
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from support.commands import command
from support.lammps_runs import stepped

from ipi_symplectic.lammps.export import export_for_lammps
from ipi_symplectic.units import KB

EXAMPLE = Path(__file__).parents[3] / "examples" / "from_c.c"
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("from C")]


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    folder = tmp_path_factory.mktemp("c")
    (folder / EXAMPLE.name).symlink_to(EXAMPLE)
    lines = re.findall(r"^ \*     (.*)", EXAMPLE.read_text(), re.M)
    start = [
        f'PATH="{sysconfig.get_path("scripts")}:$PATH"',
        'cc() { command cc -std=c99 -Wall -Wextra -Wpedantic -Werror "$@"; }',
    ]
    shell = ["bash", "-ec", "\n".join(start + lines)]
    assert subprocess.check_output(shell, cwd=folder, text=True).count(" K\n") == 100
    return [folder / "from_c"]


@pytest.mark.parametrize("model", ["al-emt-30fs", "al-emt-30fs-explicit"])
def test_its_temperatures_are_those_of_the_stepper(program, tmp_path, model):
    mass = export_for_lammps(model, tmp_path / "model").info.masses[13]
    atoms, expected = bulk("Al", a=4.05, cubic=True).repeat(4), []
    waves = np.sin(np.arange(3 * len(atoms)) ** 2).reshape(-1, 3)
    atoms.set_momenta(np.sqrt(2 * mass * KB * 800) * waves)
    for _ in range(8):
        atoms, _ = stepped(atoms, model, 1)
        expected.append(atoms.get_temperature())
    found = re.findall(r"(\S+) K", command("model 8", tmp_path, prefix=program))
    assert np.ptp(expected) > 100
    np.testing.assert_allclose(np.array(found, float), expected, atol=0.01)


def test_it_passes_on_the_librarys_error(program, tmp_path):
    export_for_lammps("al-emt-30fs", tmp_path / "model")
    lines = (tmp_path / "model").read_text().splitlines()
    (tmp_path / "model").write_text("\n".join(lines[:-1]))
    lost = lines[-1].split()[0].removeprefix("weight.")
    assert lost in command("model 1", tmp_path, expect=1, prefix=program)
