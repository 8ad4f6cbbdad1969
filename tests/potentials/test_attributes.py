"""The charge, the spin and the per-atom arrays of a structure reach every call."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, molecule
from ase.md.verlet import VelocityVerlet
from support import ipi_inputs
from support.unruly import copper

from ipi_symplectic.data.dataset import read_dataset
from ipi_symplectic.data.generate import generate
from ipi_symplectic.data.protocol import Protocol, prepared
from ipi_symplectic.io.structures import read_structure
from ipi_symplectic.launch.drivers import Drivers, driver_commands
from ipi_symplectic.launch.input_reader import read_input
from ipi_symplectic.potentials.attributes import inherit
from ipi_symplectic.training import samples

ONE_STEP = Protocol(0.5, (300.0,), (1.0,), 0.0, 0.0, 0.5, substeps=1, repeats=1)


def magnet():
    atoms = copper()
    atoms.info |= {"charge": -1, "spin": 2, "task": "omat", "field": np.array([0.0, 0.0, 0.1])}
    atoms.set_initial_magnetic_moments([0.5] * 4)
    atoms.set_tags([1, 2, 3, 4])
    return atoms


def assert_whole(atoms):
    np.testing.assert_equal(atoms.info, magnet().info)
    assert atoms.get_tags().tolist() == [1, 2, 3, 4]
    assert atoms.get_initial_magnetic_moments().tolist() == [0.5] * 4


def test_data_sets_and_models_store_them(tmp_path):
    generate([magnet()], "emt", ONE_STEP, tmp_path)
    trajectories = read_dataset(tmp_path).trajectories
    assert_whole(trajectories[0].structure(0))
    ((atoms, _),) = samples.recall({"samples": samples.samples(trajectories)}, {29: 63.5})
    assert_whole(atoms)


def test_a_state_without_them_takes_what_fits_it_from_the_users_structure():
    assert_whole(inherit(copper(), [magnet()]))
    larger = inherit(copper().repeat(2), [magnet()])
    assert set(larger.info) == {"task", "field"} and not larger.has("tags")
    assert larger.get_initial_magnetic_moments().tolist() == [0.5] * 32
    assert not inherit(copper(), [magnet(), copper()]).info


@pytest.mark.parametrize(
    ("info", "charges", "spec", "count", "words"),
    [
        ({"charge": 1}, 0, "emt", 4, "has charge=1, so it is not repeated"),
        ({"multiplicity": 3}, 0, "emt", 4, "has multiplicity=3"),
        ({}, 0, "dft:make(charge=-2)", 4, "has charge=-2"),
        ({}, 0.25, "emt", 32, "charges add up to 8"),
        ({"charge": 0, "spin": 1}, 0, "dft:make", 32, "that the calculator sets"),
    ],
)
def test_a_charged_cell_is_not_repeated_in_silence(info, charges, spec, count, words, caplog):
    atoms = bulk("Cu", cubic=True)
    atoms.info |= info
    atoms.set_initial_charges([charges] * 4)
    assert len(prepared([atoms], spec)[0]) == count and words in caplog.text


@pytest.mark.parametrize("style", ["charge", "full"])
def test_the_charges_of_a_lammps_file_are_kept(tmp_path, style):
    atoms = copper()
    atoms.set_initial_charges([0.5, -0.5, 0.25, -0.25])
    atoms.write(tmp_path / "cu.data", format="lammps-data", masses=True, atom_style=style)
    charges = read_structure(tmp_path / "cu.data").get_initial_charges()
    assert charges.tolist() == [0.5, -0.5, 0.25, -0.25]


def test_run_passes_them_on_and_keeps_them_for_a_restart(tmp_path):
    magnet().write(tmp_path / "start.extxyz")
    plain = ipi_inputs.simulation(
        ipi_inputs.system(ipi_inputs.motion(source=None), copper()),
        ipi_inputs.socket("potential"),
        2,
    )
    before, after = plain.partition("<initialize")[0], plain.partition("</initialize>")[2]
    start = "<initialize nbeads='1'><file mode='ase'>start.extxyz</file></initialize>"
    for text in (before + start + after, plain):  # The second names no file, like a RESTART.
        (tmp_path / "input.xml").write_text(text)
        summary = read_input(tmp_path / "input.xml", tmp_path)
        ((words,),) = driver_commands(summary, Drivers(calculator="emt"), tmp_path).values()
        (template,) = (word.partition("=")[2] for word in words if word.startswith("--template"))
        assert_whole(read_structure(template))


def test_an_ion_and_a_radical_on_gfn2_xtb(tmp_path):
    tblite = pytest.importorskip("tblite.ase")
    hydroxide, methylene = molecule("OH"), molecule("CH2_s3B1d")
    hydroxide.set_initial_magnetic_moments(None)
    hydroxide.set_initial_charges([-1, 0])
    spec = "tblite.ase:TBLite(verbosity=0)"
    for _ in range(2):  # Going on must put up with the noise of self-consistency.
        generate([hydroxide, methylene], spec, ONE_STEP, tmp_path)

    def error(label, **state):
        atoms = Atoms(label.numbers, label.positions[0], momenta=label.momenta[0])
        atoms.calc = tblite.TBLite(verbosity=0, **state)
        VelocityVerlet(atoms, 0.5 * units.fs).run(1)
        change = label.momenta[1] - label.momenta[0]
        return np.linalg.norm(atoms.get_momenta() - label.momenta[1]) / np.linalg.norm(change)

    ion, triplet = read_dataset(tmp_path).trajectories
    assert error(ion, charge=-1) < 0.01 < 0.1 < error(ion)
    assert error(triplet, multiplicity=3) < 0.01 < 0.1 < error(triplet)
