"""Trajectories from ASE and from i-PI become data sets, or are refused with the reason."""

import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.md.bussi import Bussi
from ase.md.verlet import VelocityVerlet
from support.commands import command

from ipi_symplectic import InputError
from ipi_symplectic.data.dataset import read_dataset
from ipi_symplectic.data.importing import ImportOptions, import_trajectories

OPTIONS = ImportOptions(timestep=30.0, interval=15.0)


def warm_aluminium():
    atoms = bulk("Al", cubic=True).repeat((2, 1, 1))
    atoms.set_momenta(np.random.default_rng(0).normal(size=(8, 3)))
    atoms.calc = EMT()
    return atoms


def record(dynamics, path):
    dynamics.attach(lambda: ase.io.write(path, dynamics.atoms, append=True), 5)
    dynamics.run(120)
    return ase.io.read(path, ":")


@pytest.fixture(scope="module")
def frames(tmp_path_factory):
    path = tmp_path_factory.mktemp("nve") / "nve.extxyz"
    return record(VelocityVerlet(warm_aluminium(), 3 * units.fs), path)


def imported(tmp_path, frames, options=OPTIONS, name="run.extxyz"):
    ase.io.write(tmp_path / name, frames)
    import_trajectories([tmp_path / name], options, tmp_path / "data")
    return read_dataset(tmp_path / "data").trajectories[0]


@pytest.mark.parametrize("name", ["run.extxyz", "run.traj"])
def test_wrapped_positions_are_unwrapped(tmp_path, frames, name):
    wrapped = [atoms.copy() for atoms in frames]
    for atoms in wrapped:
        atoms.wrap()
    assert np.abs(np.diff([atoms.positions for atoms in wrapped], axis=0)).max() > 3
    trajectory = imported(tmp_path, wrapped, ImportOptions(30.0, 15.0, calculator="emt"), name)
    moves = np.diff([atoms.positions for atoms in frames], axis=0)
    np.testing.assert_allclose(np.diff(trajectory.positions, axis=0), moves, atol=1e-5)
    assert trajectory.lag(30.0) == 2 and trajectory.impulse is None


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda f: f[:10] + f[11:], "between frames 10 and 11"),
        (lambda f: f[:10] + f[9:], "between frames 10 and 11"),
        (lambda f: f[::2], "check --interval"),
        (lambda f: [atoms.copy() for atoms in f], "thermostat cannot be ruled out"),
        (lambda f: f[:2], "at least 4 frames"),
    ],
)
def test_faulty_trajectories_are_refused(tmp_path, frames, edit, words):
    with pytest.raises(InputError, match=words):
        imported(tmp_path, edit(frames))
    assert not (tmp_path / "data").exists()


def test_a_thermostat_is_found_out(tmp_path):
    bussi = Bussi(warm_aluminium(), 3 * units.fs, 300, 500 * units.fs, rng=np.random.default_rng(0))
    with pytest.raises(InputError, match="as under a thermostat"):
        imported(tmp_path, record(bussi, tmp_path / "nvt.extxyz"))


IPI_INPUT = """<simulation verbosity="quiet"><total_steps>120</total_steps>
<output prefix="sim">
  <properties filename="out" stride="5">[step, kinetic_md{{electronvolt}}, potential]</properties>
  <trajectory filename="pos" stride="5" format="{format}">positions{length}</trajectory>
  <trajectory filename="vel" stride="5" format="{format}">{motion}</trajectory>
</output>
<ffsocket name="emt" mode="unix" pbc="false"><address>{address}</address></ffsocket>
<system>
  <initialize nbeads="1"><file mode="ase">start.extxyz</file>
    <velocities mode="thermal" units="kelvin">400</velocities></initialize>
  <forces><force forcefield="emt"/></forces>
  <ensemble><temperature units="kelvin">400</temperature></ensemble>
  <motion mode="dynamics"><dynamics mode="{mode}"><timestep units="femtosecond">3</timestep>
    <thermostat mode="svr"><tau units="femtosecond">200</tau></thermostat></dynamics></motion>
</system></simulation>"""


@pytest.mark.parametrize(
    ("mode", "format", "length", "motion"),
    [
        ("nve", "xyz", "{angstrom}", "velocities"),
        ("nve", "ase", "", "momenta"),
        ("nvt", "xyz", "", "momenta"),
    ],
)
def test_ipi_trajectories(tmp_path, mode, format, length, motion):
    ase.io.write(tmp_path / "start.extxyz", bulk("Al", cubic=True).repeat((2, 1, 1)))
    address = f"import-{abs(hash(tmp_path))}"
    text = IPI_INPUT.format(mode=mode, format=format, length=length, motion=motion, address=address)
    (tmp_path / "input.xml").write_text(text)
    command("run input.xml --calculator emt", tmp_path)
    ending = {"xyz": "xyz", "ase": "extxyz"}[format]
    words = f"import sim.pos_0.{ending} sim.vel_0.{ending} --timestep 30fs --interval 15 fs -o data"
    if mode == "nvt":
        assert "as under a thermostat" in command(words, tmp_path, expect=1)
        return
    command(words, tmp_path)
    (trajectory,) = read_dataset(tmp_path / "data").trajectories
    kinetic = (trajectory.momenta**2 / trajectory.masses[:, None]).sum((1, 2)) / 2
    np.testing.assert_allclose(kinetic, np.loadtxt(tmp_path / "sim.out")[:, 1], rtol=1e-3)
