"""Files and options as people save and type them give one result, or name their fault."""

import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import bulk

from ipi_symplectic import InputError
from ipi_symplectic.cli.main import build_parser
from ipi_symplectic.io.structures import read_structure
from ipi_symplectic.units import parse_duration, parse_time

SAVED_AS = {
    "plain": lambda text: text.encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "blank lines at the end": lambda text: (text + "\n\n").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
}


@pytest.fixture
def salt():
    atoms = bulk("NaCl", "rocksalt", a=5.6).repeat((2, 1, 1))
    atoms.rattle(0.1)
    return atoms


@pytest.mark.parametrize("way", SAVED_AS)
@pytest.mark.parametrize("name", ["a.xyz", "a.extxyz", "a.pdb", "a.cif", "POSCAR", "a.vasp"])
def test_every_format_saved_every_way(tmp_path, salt, name, way):
    ase.io.write(tmp_path / name, salt)
    (tmp_path / name).write_bytes(SAVED_AS[way]((tmp_path / name).read_text()))
    atoms = read_structure(tmp_path / name)
    assert atoms.get_chemical_symbols() == salt.get_chemical_symbols() and atoms.pbc.all()
    np.testing.assert_allclose(atoms.cell.cellpar(), salt.cell.cellpar(), atol=2e-3)
    distances = [each.get_all_distances(mic=True) for each in (atoms, salt)]
    np.testing.assert_allclose(*distances, atol=3e-3)


@pytest.mark.parametrize(
    ("units_written", "size"), [("positions{angstrom} cell{angstrom}", 1.0), ("", units.Bohr)]
)
def test_ipi_xyz_with_its_cell_units_and_labels(tmp_path, units_written, size):
    comment = f"# CELL(abcABC): 10 11 12 90 90 90 {units_written}"
    (tmp_path / "w.xyz").write_text(f"3\n{comment}\nOW 0 0 0\nHW1 1.8 0 0\nD 0 1.8d0 0\n")
    atoms = read_structure(tmp_path / "w.xyz")
    assert atoms.numbers.tolist() == [8, 1, 1]
    np.testing.assert_allclose(atoms.get_masses(), [15.999, 1.008, 2.0141], atol=1e-3)
    np.testing.assert_allclose(atoms.cell.lengths(), size * np.array([10, 11, 12]), rtol=1e-6)
    assert atoms.get_distance(0, 2) == pytest.approx(1.8 * size)


def test_an_ambiguous_label_needs_its_element(tmp_path):
    record = "ATOM      1  CA  ALA A   1       0.000   0.000   0.000  1.00  0.00\n"
    (tmp_path / "p.pdb").write_text(record + "END\n")
    with pytest.raises(InputError, match="could mean C or Ca"):
        read_structure(tmp_path / "p.pdb")
    assert read_structure(tmp_path / "p.pdb", {"CA": "C"}).numbers.tolist() == [6]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "is empty"),
        ("3\n\nAl 0 0 0\nAl 2 0 0\n", "announces 3 atoms, but line 5"),
        ("1\n\nAl 0 0 0\nAl 2 0 0\n", "line 4 must be a number of atoms"),
        ("2\n\nAl 0 0 0\nAl 2,5 0 0\n", "line 4 must have three numbers with decimal points"),
        ("2\n\nAl 0 0 0\nAl nan 0 0\n", "NaN"),
        ("2\n\nAl 0 0 0\nAl 0.28 0 0\n", "0.280 Å apart"),
        ("1\n\nQq 0 0 0\n", "names no element"),
        ('1\nProperties=species:S:1:pos:R:3 pbc="T T T"\nAl 0 0 0\n', "cell is missing"),
    ],
)
def test_a_faulty_file_is_explained(tmp_path, content, words):
    (tmp_path / "bad.xyz").write_text(content)
    with pytest.raises(InputError, match=words):
        read_structure(tmp_path / "bad.xyz")


@pytest.mark.parametrize("text", ["30fs", "30 fs", "0.03ps", " 30.0 FS ", "3e1 femtoseconds"])
def test_times(text):
    assert parse_time(text) == 30.0


@pytest.mark.parametrize("text", ["30", "0,03ps", "30 K", "-30fs", "fs", "1e999fs"])
def test_bad_times(text):
    with pytest.raises(InputError, match="must be"):
        parse_time(text)


def test_durations():
    assert [parse_duration(text) for text in ("90s", "5min", "1.5 h")] == [90, 300, 5400]


@pytest.mark.parametrize(
    "typed",
    [
        "--timestep 30fs --temperatures 300,700",
        "--timestep 30 fs --temperatures 300, 700",
        "--timestep=0.03ps --temperatures 300K 700 K",
    ],
)
def test_options_without_quotes(typed):
    arguments = build_parser().parse_args(f"generate a.xyz --calculator emt {typed} -o d".split())
    assert (arguments.timestep, arguments.temperatures) == (30.0, (300.0, 700.0))
