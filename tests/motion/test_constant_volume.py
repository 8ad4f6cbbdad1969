"""NVE and NVT, biases and constraints, against i-PI's own small-step dynamics and statistics."""

from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from support import ipi_inputs as xml
from support.springs import ANGSTROM, crystal

from ipi_symplectic.units import KB

TIGHT = "<tolerance>1e-9</tolerance>"
FREE = "<fixcom>false</fixcom>"
BIAS = "<bias><force forcefield='bias'/></bias>"
BIASED = xml.potential() + xml.potential("bias", stiffness=0, tether=0.02)


def test_a_free_atom_moves_by_exactly_h_p_over_m(start):
    run = start(
        xml.simulation(xml.system(xml.motion(options=xml.UNAUDITED, extra=FREE))), stiffness=0
    )
    q, p, _ = run.state()
    moved = run.steps(5).state()[0] - q
    masses = np.array(run.system.beads.m)[:, None]
    np.testing.assert_allclose(moved, 5 * run.motion.dt * p / masses, rtol=1e-12)
    assert run.simulation.properties("time") == pytest.approx(50 * 0.0982269, rel=1e-5)


@pytest.mark.parametrize(
    ("constraint", "bias"),
    [
        (FREE, BIAS),
        ("<fixcom>true</fixcom>", BIAS),
        ("<fixatoms>[1]</fixatoms>", BIAS),
        ("<fixatoms_dof>[0, 5, 7]</fixatoms_dof>", ""),
    ],
)
def test_small_learned_steps_follow_velocity_verlet(start, constraint, bias):
    def moved(source):
        motion = xml.motion(options=TIGHT, source=source, timestep=0.5, extra=constraint)
        run = start(xml.simulation(xml.system(motion, ensemble=bias), BIASED), timestep=0.5)
        before = run.state()[0]
        return run.steps(60).state()[0] - before, run.table()[1]

    (ours, conserved), (native, _) = moved("model='springs'"), moved(None)
    assert np.abs(ours - native).max() < 1e-3 * np.abs(native).max()
    assert np.array_equal(np.abs(ours) < 1e-12, np.abs(native) < 1e-12)
    assert np.ptp(conserved) < 2e-5


BATHS = {mode: xml.thermostat(mode, 30) for mode in ("langevin", "svr", "pile_l", "pile_g", "ffl")}
BATHS |= {
    "cl": xml.thermostat("cl", 15),
    "gle": xml.gle(),
    "nm_gle": xml.gle().replace("'gle'", "'nm_gle'").replace("(2,2)", "(1,2,2)"),
    "multi": f"<thermostat mode='multi'>{xml.thermostat()}{xml.thermostat('svr', 50)}</thermostat>",
}


@pytest.mark.parametrize("bath", BATHS)
def test_every_classical_thermostat_heats_to_its_temperature_and_books_the_heat(start, bath):
    atoms = crystal(64)
    atoms.set_momenta(np.random.default_rng(0).normal(scale=0.1, size=(64, 3)))
    system = xml.system(xml.motion("nvt", BATHS[bath]), atoms)
    properties = ("conserved{electronvolt}", "temperature{kelvin}")
    text = xml.simulation(system, xml.potential(atoms=64), properties=properties)
    conserved, temperature = start(text, atoms=64).steps(130).table()
    assert temperature[0] < 20
    assert temperature[80:].mean() == pytest.approx(300, rel=0.15)
    assert np.ptp(conserved) < 0.005 * 3 * 64 * KB * 300


def test_the_potential_is_called_only_for_outputs_even_with_a_bias(start):
    system = xml.system(xml.motion("nvt", xml.thermostat(), xml.UNAUDITED), ensemble=BIAS)
    run = start(xml.simulation(system, BIASED, stride=10)).steps(30)
    assert (run.calls(), run.calls("bias")) == (4, 31)


def test_fixcom_holds_the_centre_of_mass_against_a_model_that_would_move_it(start):
    atoms = crystal()
    atoms.set_masses([27, 12, 50, 27])
    run = start(xml.simulation(xml.system(xml.motion("nvt", xml.thermostat()), atoms)), tether=0.05)
    before = atoms.get_masses() @ run.state()[0]
    q, p, _ = run.steps(10).state()
    np.testing.assert_allclose(atoms.get_masses() @ q, before, rtol=1e-12)
    np.testing.assert_allclose(p.sum(axis=0), 0, atol=1e-11)


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    from support.networks import random_model_file

    path = tmp_path_factory.mktemp("model") / "Tom's & Ann's.safetensors"
    random_model_file(path, symbols=("H", "O", "Al"), timestep=2.0)
    return f'model="{str(path).replace("&", "&amp;")}" device="cpu"'


def displacement(start, network, atoms, options="", labels=None):
    atoms = atoms.copy()
    atoms.set_momenta(np.random.default_rng(1).normal(scale=0.2, size=(len(atoms), 3)))
    motion = xml.motion(options=TIGHT + options, source=network, timestep=2)
    system = xml.system(motion, atoms, labels=labels)
    run = start(xml.simulation(system, xml.potential(atoms=1), properties=["step"]))
    before = run.state()[0]
    return (run.steps(3).state()[0] - before) / ANGSTROM


def molecule(cell):
    return Atoms("OHHAl", [(0, 0, 0), (1, 0, 0), (0, 1, 0), (-1, -1, 1.2)], cell=cell)


def test_molecules_and_slabs_need_only_vacuum_or_the_periodic_option(start, network):
    def moved(cell, periodic="xyz"):
        return displacement(start, network, molecule(cell), f"<periodic>{periodic}</periodic>")

    isolated, slab = moved([500, 500, 500]), moved([4, 4, 60])
    np.testing.assert_allclose(moved([4, 4, 4], "none"), isolated, atol=1e-9)
    np.testing.assert_allclose(moved([4, 4, 4], "xy"), slab, atol=1e-9)
    assert np.abs(slab - isolated).max() > 1e-6
    assert np.abs(slab - moved([4, 4, 4])).max() > 1e-6


def test_atoms_far_from_a_triclinic_cell_move_like_their_images(start, network):
    near = molecule([[4.5, 0, 0], [1.0, 4.2, 0], [-0.8, 0.6, 4.8]])
    far = near.copy()
    far.positions += np.random.default_rng(0).integers(-2000, 2000, (4, 3)) @ near.cell.array
    expected = displacement(start, network, near)
    np.testing.assert_allclose(displacement(start, network, far), expected, atol=1e-9)


def test_labels_are_read_as_elements(start, network):
    atoms = molecule([9, 9, 9])
    expected = displacement(start, network, atoms)
    plain = displacement(start, network, atoms, labels=["OW", "HW1", "HW2", "AL"])
    mapped = "<elements>{A: O, B:H, Q1 : al}</elements>"
    assert np.array_equal(plain, expected)
    assert np.array_equal(displacement(start, network, atoms, mapped, ["A", "B", "B", "Q1"]), plain)
    restart = Path("RESTART").read_text()  # It holds the map, and a path with XML's characters.
    assert start(restart).steps(1).motion.options.elements == "{A: O, B:H, Q1 : al}"
