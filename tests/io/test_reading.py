"""Files and options as people save and type them give one result, or name their fault."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, units
from ase.data import atomic_masses
from ipi.utils.io import read_file

from ipi_symplectic import InputError
from ipi_symplectic.cli.main import build_parser
from ipi_symplectic.io.structures import read_structure
from ipi_symplectic.units import parse_duration, parse_time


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
        ('1\n"Lattice=""9 0 0 0 9 0 0 0 9"""\nAl 0 0 0\n', "must give the cell as Lattice"),
        ("1\n\nQq 0 0 0\n", "names no element"),
        ('1\nProperties=species:S:1:pos:R:3 pbc="T T T"\nAl 0 0 0\n', "cell is missing"),
    ],
)
def test_a_faulty_file_is_explained(tmp_path, content, words):
    (tmp_path / "bad.xyz").write_text(content)
    with pytest.raises(InputError, match=words):
        read_structure(tmp_path / "bad.xyz")


def read(tmp_path, content, name="file", elements=None):
    (tmp_path / name).write_text(content)
    return read_structure(tmp_path / name, elements)


def xyz(labels, comment=""):
    rows = [f"{label} {3 * k} 0 0\n" for k, label in enumerate(labels.split())]
    return f"{len(rows)}\n{comment}\n{''.join(rows)}"


@pytest.mark.parametrize(
    ("labels", "formula", "masses"),
    [
        ("Si1 Si2 SI", "Si3", None),
        ("Ca2+ Cl- FE Fe_up FeA", "CaClFe3", None),
        ("OG SG NH1 OXT Ow", "OSNO2", None),
        ("Sodium IRON SOD", "NaFeNa", None),
        ("8 1 1", "OH2", None),
        ("O H1 H2", "OH2", None),
        ("C12 C13 C1 O18", "C3O", None),
        ("O18 H D1", "OH2", [17.99916, 1.008, 2.01410]),
        ("13C 2H Li-6 Si29", "CHLiSi", [13.00335, 2.01410, 6.01512, 29]),
    ],
)
def test_labels_give_elements_and_isotopes(tmp_path, labels, formula, masses):
    atoms = read(tmp_path, xyz(labels))
    assert str(atoms.symbols) == formula
    np.testing.assert_allclose(
        atoms.get_masses(), masses or atomic_masses[atoms.numbers], atol=1e-5
    )


@pytest.mark.parametrize(
    "labels",
    ["NA", "CL", "1 1", "1 2 2", "Type1", "DUM", "VS", "WAT", "SOL", "MOL", "Bq", "X", "200"],
)
def test_a_label_that_leaves_doubt_is_refused_until_it_is_given(tmp_path, labels):
    with pytest.raises(InputError, match="--elements"):
        read(tmp_path, xyz(labels))
    atoms = read(tmp_path, xyz(labels), elements=dict.fromkeys(labels.split(), "D"))
    assert atoms.numbers[0] == 1 and atoms.get_masses()[0] == pytest.approx(2.0141, abs=1e-4)


def test_all_doubtful_labels_are_named_at_once(tmp_path):
    with pytest.raises(InputError, match="'CA' could mean C or Ca.*likewise for CD, NE$"):
        read(tmp_path, xyz("N CA CB CD NE CA"))


def test_the_types_in_an_xyz_dump_of_lammps_are_no_atomic_numbers(tmp_path):
    with pytest.raises(InputError, match="atom type 8"):
        read(tmp_path, xyz("8 14", "Atoms. Timestep: 0"))


DATA = "title\n1 atoms\n0 9 xlo xhi\n0 9 ylo yhi\n0 9 zlo zhi\n\n{}\n\nAtoms\n\n1 1 0 0 0\n"


@pytest.mark.parametrize(
    ("mass", "expected"),
    [
        *[("26.98", "Al"), ("27", "Al"), ("63.5", "Cu"), ("2.014", "H"), ("208.98", "Bi")],
        *[("12.011 # CA", "C"), ("1.008 # Ho", "H"), ("18.0 # O", "O"), ("15.9994 # water", "O")],
        *[
            ("1.0", "no element"),
            ("40", "Ar and Ca"),
            ("14.027", "no element"),
            ("54", "no element"),
        ],
    ],
)
def test_a_type_is_told_by_its_mass_only_if_one_element_fits(tmp_path, mass, expected):
    content = DATA.format(f"Masses\n\n1 {mass}")
    if " " in expected:
        with pytest.raises(InputError, match=f"fits {expected}; .*--elements"):
            read(tmp_path, content)
    else:
        atoms = read(tmp_path, content)
        assert (atoms.symbols[0], atoms.get_masses()[0]) == (expected, float(mass.split()[0]))


def test_an_ion_is_told_by_its_residue(tmp_path):
    names = [
        (1, "NA", "NA"),
        (2, "CL-", "CL"),
        (3, "SOL", "OW"),
        (3, "SOL", "HW1"),
        (4, "CA", "CA"),
    ]
    rows = [
        f"{k:5}{res:<5}{name:>5}{k:5}{n / 3:8.3f}   0.000   0.000\n"
        for n, (k, res, name) in enumerate(names)
    ]
    content = f"ions\n5\n{''.join(rows)} 3 3 3\n"
    assert list(read(tmp_path, content).symbols) == ["Na", "Cl", "O", "H", "Ca"]
    with pytest.raises(InputError, match="could mean C or Ca"):
        read(tmp_path, content.replace("CA   ", "ALA  ", 1))


@pytest.mark.parametrize(
    "content",
    [
        "data_a\n"
        + "".join(f"_cell_length_{x} 5\n" for x in "abc")
        + "".join(f"_cell_angle_{x} 90\n" for x in ("alpha", "beta", "gamma"))
        + "loop_\n_atom_site_label\n"
        + "".join(f"_atom_site_fract_{x}\n" for x in "xyz")
        + "NA1 0 0 0\n",
        "TITLE\nx\nEND\nPOSITION\n    1 LIG   NA1        1 0.0 0.0 0.0\nEND\nBOX\n 1 1 1\nEND\n",
        "title\n0 0\nNA1 1\n0.0 0.0 0.0\n",
    ],
    ids=["cif", "g96", "DL_POLY"],
)
def test_no_reader_guesses_for_itself(tmp_path, content):
    with pytest.raises(InputError, match="could mean N or Na"):
        read(tmp_path, content, "CONFIG")
    assert read(tmp_path, content, "CONFIG", {"NA1": "Na"}).numbers.tolist() == [11]


@pytest.mark.parametrize(
    "comment",
    ["SUPERCELL", "CELL 2x2x2", "slab{111}", 'lattice = "fcc", properties = good', "Step: 3", "#"],
)
def test_a_free_comment_means_nothing(tmp_path, comment):
    atoms = read(tmp_path, xyz("Al Al", comment))
    assert atoms.get_distance(0, 1) == 3 and not atoms.pbc.any()


@pytest.mark.parametrize("brackets", ["()", "[]", "{}", "(}"])
@pytest.mark.parametrize(
    "cell",
    ["abcABC: 9 10 11 80 95 100", "H: 9 1 2 0 1.e1 -1 0 0 +11", "GENH: 1 9 1 10 1 2 2 -1 -11"],
)
@pytest.mark.parametrize(
    "around",
    [
        "{}",
        "# bead: 0 {} Energy positions{{angstrom}}",
        "cell{{nanometer}} {}  Traj: x_centroid{{}}",
    ],
)
def test_a_cell_comment_reads_as_in_ipi(tmp_path, brackets, cell, around):
    kind, numbers = cell.split(":")
    comment = around.format(f"CELL{brackets[0]}{kind}{brackets[1]}:{numbers}")
    atoms = read(tmp_path, f"2\n{comment}\nO18 0 0 0\nD 1 2 3\n")
    with (tmp_path / "file").open() as file:
        theirs = read_file("xyz", file, dimension="length")
    other = Atoms("OH", np.reshape(theirs["atoms"].q, (2, 3)), cell=np.array(theirs["cell"].h).T)
    np.testing.assert_allclose(
        atoms.cell.cellpar(), other.cell.cellpar() * ([units.Bohr] * 3 + [1] * 3), rtol=1e-6
    )
    np.testing.assert_allclose(
        atoms.get_scaled_positions(False), other.get_scaled_positions(False), atol=1e-6
    )
    np.testing.assert_allclose(atoms.get_masses(), theirs["atoms"].m / 1822.8885, rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("geometry.in", "atom      0.000000000  0.0000000000000  0.00000000 Cl\natom 3 0 0 Cl\n"),
        ("CONFIG", "title\n0 1\n9 0 0\n0 9 0\n0 0 9\nCl 1\n0 0 0\nCl 2\n3 0 0\n"),
    ],
)
def test_formats_that_resemble_pdb_and_poscar_are_not_taken_for_them(tmp_path, name, content):
    atoms = read(tmp_path, content, name)
    assert str(atoms.symbols) == "Cl2" and atoms.get_distance(0, 1) == 3


def test_the_images_of_a_site_keep_its_element_and_isotope(tmp_path):
    cell = [f"_cell_length_{x} 4.08" for x in "abc"] + [
        f"_cell_angle_{x} 90" for x in ("alpha", "beta", "gamma")
    ]
    columns = [f"_atom_site_{x}" for x in ("label", "type_symbol", "fract_x", "fract_y", "fract_z")]
    lines = ["data_a", "_symmetry_Int_Tables_number 225", *cell, "loop_", *columns]
    atoms = read(tmp_path, "\n".join([*lines, "NA1 NA1+ 0 0 0", "D1 D 0.5 0.5 0.5"]))
    assert str(atoms.symbols) == "Na4H4"
    np.testing.assert_allclose(atoms.get_masses(), [22.99] * 4 + [2.014] * 4, atol=1e-3)


def test_a_lattice_without_quotes_is_not_lost(tmp_path):
    assert read(tmp_path, xyz("Al", "Lattice=9 0 0 0 8 0 0 0 7.5")).get_volume() == pytest.approx(
        540
    )


def test_a_pdb_file_in_the_columns_and_units_of_ipi(tmp_path):
    atoms = read(
        tmp_path,
        "TITLE cell{atomic_unit} Traj: positions{atomic_unit}\n"
        "CRYST   30.000   30.000   30.000  90.00  90.00  90.00 P 1          1\n"
        "ATOM      1   Li   1     1     -100.125-200.250   3.281  0.00  0.00            0\n",
    )
    np.testing.assert_allclose(atoms.positions[0] / units.Bohr, [-100.125, -200.25, 3.281])
    np.testing.assert_allclose(atoms.cell.lengths(), 30 * units.Bohr)


def test_a_restart_file_is_a_structure_and_an_input_is_not(tmp_path):
    text = (Path(__file__).parents[1] / "released/e3f9dc4/RESTART").read_text()
    atoms = read(tmp_path, text.replace("</motion>", "<fixatoms>[ 1, 2 ]</fixatoms></motion>"))
    assert str(atoms.symbols) == "Cu16" and atoms.constraints[0].index.tolist() == [1, 2]
    np.testing.assert_allclose(atoms.cell, np.diag([7.2, 7.2, 3.6]), atol=1e-6)
    assert atoms.get_velocities()[0, 0] == pytest.approx(
        -14.5424116 / 115837.273 * units.Bohr / units.AUT
    )
    with pytest.raises(InputError, match="holds no atoms; give the structure"):
        read(tmp_path, "<simulation><system/></simulation>")


def test_atoms_that_meet_across_a_tilted_cell_are_found(tmp_path):
    content = '2\nLattice="5 0 0 9 5 0 0 0 5" pbc="T {} F"\nAl 0.1 0.1 0\nAl 4.1 4.9 0\n'
    with pytest.raises(InputError, match="atoms 1 and 2 .* 0.200 Å apart"):
        read(tmp_path, content.format("T"))
    assert len(read(tmp_path, content.format("F"))) == 2


def test_reading_imports_no_torch(tmp_path):
    (tmp_path / "a.xyz").write_text(xyz("Al Al"))
    code = (
        "import sys; from ipi_symplectic.io.structures import read_structure; "
        "read_structure('a.xyz'); sys.exit('torch' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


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
