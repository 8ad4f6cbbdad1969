"""The built-in potentials against other programs and finite differences."""

import sys
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.calculators.fd import calculate_numerical_stress
from ase.calculators.lj import LennardJones

from ipi_symplectic import InputError
from ipi_symplectic import units as our_units
from ipi_symplectic.potentials import load_calculator
from ipi_symplectic.potentials.ewald import COULOMB, ewald

WATER = ase.io.read(Path(__file__).parent / "qtip4pf_water64.extxyz", ":")


@pytest.mark.parametrize("frame", WATER)
def test_water_matches_ipis_fortran_driver(frame):
    atoms = frame.copy()
    atoms.wrap()
    atoms.calc = load_calculator("qtip4pf")
    assert atoms.get_potential_energy() == pytest.approx(frame.get_potential_energy(), abs=0.01)
    np.testing.assert_allclose(atoms.get_forces(), frame.get_forces(), atol=5e-4)


def test_water_stress_is_the_strain_derivative_in_a_triclinic_cell():
    atoms = WATER[0].copy()
    atoms.set_cell(atoms.cell @ [[1, 0.02, 0], [0, 1, -0.03], [0.01, 0, 1]], scale_atoms=True)
    atoms.calc = load_calculator("qtip4pf")
    np.testing.assert_allclose(
        atoms.get_stress(), calculate_numerical_stress(atoms, 1e-7), atol=1e-6
    )


def test_ewald_gives_the_madelung_constant_of_rock_salt():
    atoms = bulk("NaCl", "rocksalt", a=2.0)
    energy, _, _ = ewald(atoms.positions, np.array([1.0, -1.0]), atoms)
    assert energy / COULOMB == pytest.approx(-1.747565, rel=2e-4)


def test_argon_matches_ase():
    ours = bulk("Ar", a=5.5).repeat(2)
    ours.rattle(0.2)
    theirs = ours.copy()
    ours.calc, theirs.calc = load_calculator("lj"), LennardJones(epsilon=0.0103, sigma=3.4, rc=10.0)
    for quantity in ("get_potential_energy", "get_forces", "get_stress"):
        np.testing.assert_allclose(
            getattr(ours, quantity)(), getattr(theirs, quantity)(), atol=1e-12
        )


def test_a_callable_in_the_users_folder(tmp_path, monkeypatch):
    (tmp_path / "my_own.py").write_text("from ase.calculators.morse import MorsePotential as make")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    assert type(load_calculator("my_own:make")).__name__ == "MorsePotential"
    made = load_calculator("my_own:make(epsilon=2.5, label=word, directory='a:b/c')")
    assert (made.parameters["epsilon"], made.label) == (2.5, "a:b/c/word")


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ("emtt", "must be emt, lj"),
        ("nowhere:make", "No module named"),
        ("builtins:list", "ASE calc"),
        ("builtins:dict(a=print(1))", "write each as key=value"),
        ("builtins:dict(1)", "write each as key=value"),
        ("nep:nowhere.txt", "there is no file nowhere.txt"),
    ],
)
def test_a_bad_spec_is_explained(spec, words):
    with pytest.raises(InputError, match=words):
        load_calculator(spec)


@pytest.mark.parametrize("spec", ["lj", "qtip4pf"])
def test_the_wrong_substance_is_refused(spec):
    with pytest.raises(InputError, match=f"the {spec} calculator"):
        load_calculator(spec).get_potential_energy(bulk("Al"))


def test_units_are_ases():
    assert pytest.approx((units.fs, units.kB, units.GPa)) == (
        our_units.FS,
        our_units.KB,
        our_units.GPA,
    )
