"""A structure reads back the same in every spelling, and a damaged file never gives a crash."""

import bz2
import contextlib
import gzip
import lzma
from functools import partial
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.cell import Cell

from ipi_symplectic import InputError
from ipi_symplectic.io.structures import read_structure
from ipi_symplectic.io.tables import read_table


def random_structure(rng):
    cell = Cell.fromcellpar([*rng.uniform(8, 12, 3), *rng.uniform(75, 105, 3)])
    sites = np.indices((2, 2, 2)).reshape(3, -1).T[: rng.integers(1, 9)]
    numbers = np.sort(rng.choice([1, 6, 8, 11, 14, 17, 20, 27, 67], len(sites)))
    fractions = (sites + rng.uniform(0.2, 0.8, sites.shape)) / 2
    return Atoms(numbers, scaled_positions=fractions, cell=cell, pbc=True)


def by_ase(format, atoms, path, **options):
    ase.io.write(path, atoms, format=format, **options)
    return path.read_text()


def rows(*columns):
    return "".join(" ".join(map(str, np.hstack(row))) + "\n" for row in zip(*columns, strict=True))


def ipi_xyz(atoms, _):
    cell = " ".join(map(str, atoms.cell.array.T.ravel() / units.Bohr))
    labels = [f"{symbol}_{k}" for k, symbol in enumerate(atoms.symbols)]
    return f"{len(atoms)}\n# CELL{{H}}: {cell}\n" + rows(labels, atoms.positions / units.Bohr)


def reordered_extxyz(atoms, _):
    lattice = " ".join(map(str, atoms.cell.array.ravel()))
    comment = f'properties=id:I:1:Pos:R:3:Mass:R:1:species:S:1 LATTICE = "{lattice}"'
    labels = [symbol.upper() for symbol in atoms.symbols]
    ids = list(map(str, range(len(atoms))))
    return f"{len(atoms)}\n{comment}\n" + rows(ids, atoms.positions, atoms.get_masses(), labels)


def gro(atoms, _):
    lines = [
        f"{k:5}{symbol.upper():<5}{symbol.upper():>5}{k:5}{x:10.5f}{y:10.5f}{z:10.5f}\n"
        for k, (symbol, (x, y, z)) in enumerate(
            zip(atoms.symbols, atoms.positions / 10, strict=True)
        )
    ]
    box = atoms.cell.array.ravel()[[0, 4, 8, 1, 2, 3, 5, 6, 7]] / 10
    return f"title\n{len(atoms)}\n{''.join(lines)}" + rows([box])


def dump(atoms, _):
    box = rows(atoms.cell.array, [-1.0] * 3)
    ids = [str(k + 1) for k in range(len(atoms))]
    body = rows(ids[::-1], atoms.symbols[::-1], atoms.positions[::-1] - 1)
    return (
        f"ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n{len(atoms)}\n"
        f"ITEM: BOX BOUNDS abc origin pp pp pp\n{box}ITEM: ATOMS id element xu yu zu\n{body}"
    )


def restart(atoms, _):
    def listed(values):
        return f"[ {', '.join(map(str, np.ravel(values)))} ]"

    return (
        f"<!-- banner -->\n<simulation><system><beads>\n"
        f"<q units='angstrom'>{listed(atoms.positions)}</q>\n"
        f"<m>{listed(atoms.get_masses() * 1822.8885)}</m>\n"
        f"<names>{listed(list(atoms.symbols))}</names>\n"
        f"</beads><cell>{listed(atoms.cell.array.T / units.Bohr)}</cell></system></simulation>\n"
    )


FORMATS = {
    **{name: partial(by_ase, name) for name in ("extxyz", "proteindatabank", "cif", "vasp")},
    "old vasp": partial(by_ase, "vasp", vasp5=False, direct=True),
    "lammps data": partial(by_ase, "lammps-data", masses=True),
    "lammps data, full": partial(by_ase, "lammps-data", masses=True, atom_style="full"),
    **{write.__name__: write for write in (ipi_xyz, reordered_extxyz, gro, dump, restart)},
}
EDITS = [str, str.rstrip, lambda text: text + "\n \n"]
LINE_ENDS = ["\n", "\r\n", "\r"]
ENCODINGS = ["utf-8", "utf-8-sig", "cp1252"]
PACKERS = [bytes, gzip.compress, bz2.compress, partial(lzma.compress, preset=0)]
NAMES = ["structure", "a.txt", "A.XYZ", "data.al", "my run@2.gz", "POSCAR"]


@pytest.mark.parametrize("format", FORMATS)
def test_any_structure_saved_in_any_way_under_any_name(tmp_path, format):
    rng = np.random.default_rng(0)
    for _ in range(20):
        atoms = random_structure(rng)
        edit, end, encoding, pack, name = way = [
            options[rng.integers(len(options))]
            for options in (EDITS, LINE_ENDS, ENCODINGS, PACKERS, NAMES)
        ]
        text = edit(FORMATS[format](atoms, tmp_path / "plain")).replace("\n", end)
        (tmp_path / name).write_bytes(pack(text.encode(encoding)))
        read = read_structure(tmp_path / name)
        assert list(read.symbols) == list(atoms.symbols) and read.pbc.all(), way
        np.testing.assert_allclose(read.get_masses(), atoms.get_masses(), rtol=1e-6)
        np.testing.assert_allclose(read.cell, atoms.cell, atol=2e-3)
        np.testing.assert_allclose(read.positions, atoms.positions, atol=2e-3)


@pytest.mark.parametrize("name", ["a.xyz", "structure"])
@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_text_that_is_not_utf8_is_refused_with_the_remedy(tmp_path, encoding, name):
    (tmp_path / name).write_bytes(ipi_xyz(Atoms("Al", cell=[4] * 3), None).encode(encoding))
    for read in (read_structure, read_table):
        with pytest.raises(InputError, match="save it as UTF-8"):
            read(tmp_path / name)


@pytest.mark.parametrize(
    ("comment", "row", "named"),
    [
        ("", "Al 0 −1.5 0\n", r"Line 3 .*u2212"),
        ("", "Al 0 0 0\n\x1a", r"Line 4 .*x1a"),
        ("Lattice=“4 0 0 0 4 0 0 0 4”", "Al 0 0 0\n", r"Line 2 .*u201c"),
        ('Lattice="4 0 0 0 4 0 0 0 4" pbc=“T T F”', "Al 0 0 0\n", r"Line 2 .*u201c"),
        ('Lattice="4 0 0 0 4 0 0 0 4" charge=−1', "Al 0 0 0\n", r"Line 2 .*u2212"),
    ],
)
def test_typography_is_named_where_it_matters_and_free_in_a_title(tmp_path, comment, row, named):
    path = tmp_path / "a.xyz"
    path.write_text(f"1\n{comment}\n{row}", encoding="utf-8")
    with pytest.raises(InputError, match=named):
        read_structure(path)
    path.write_text("1\n“Al” – 4.05\xa0Å\nAl 0 -1.5 0\n", encoding="utf-8")
    assert read_structure(path).positions[0, 1] == -1.5


@pytest.mark.parametrize("name", ["a.traj", "a.json", "a.xsf"])
@pytest.mark.parametrize("ending", ["", ".gz"])
def test_the_other_formats_of_ase(tmp_path, name, ending):
    atoms, path = random_structure(np.random.default_rng(0)), tmp_path / (name + ending)
    atoms.write(tmp_path / name)
    path.write_bytes((gzip.compress if ending else bytes)((tmp_path / name).read_bytes()))
    np.testing.assert_allclose(read_structure(path).positions, atoms.positions, atol=1e-8)


TRAPS = ["", "\n", "-1", "0", "nan", "1e999", "1e200", "999999999", "1,5", "Å", "\0", '"', ":", "#"]


def damaged(text, rng):
    words = text.replace("\n", " \n ").split(" ")
    for _ in range(rng.integers(1, 4)):
        place = rng.choice([k for k, word in enumerate(words) if word] or [0])
        words[place] = str(rng.choice([*TRAPS, words[rng.integers(len(words))]]))
    text = " ".join(words).replace(" \n ", "\n")
    return text[: rng.integers(len(text) + 1)] if rng.random() < 0.2 else text


@pytest.mark.timeout(120)
@pytest.mark.parametrize("format", FORMATS)
def test_a_damaged_file_gives_a_structure_or_an_explanation(tmp_path, format):
    rng, path, refused = np.random.default_rng(0), Path(tmp_path / "file"), 0
    text = FORMATS[format](random_structure(rng), path)
    for _ in range(60):
        content = PACKERS[rng.integers(2)](damaged(text, rng).encode())
        path.write_bytes(content[:-5] if rng.random() < 0.05 else content)
        try:
            atoms = read_structure(path)
        except InputError as error:
            refused += 1
            assert str(path) in str(error)
        else:
            assert atoms.numbers.min() > 0 and atoms.get_masses().min() > 0
            assert np.isfinite(atoms.positions).all()
    assert refused > 10


def test_a_damaged_properties_file_gives_columns_or_an_explanation(tmp_path):
    text = "# column 1 --> time{picosecond} : a\n# cols. 2-3 --> cell_h\n" + "0.5 1 2\n" * 3
    rng, read = np.random.default_rng(0), []
    for _ in range(200):
        (tmp_path / "out").write_text(damaged(text, rng))
        with contextlib.suppress(InputError):
            read.append({len(values) for values in read_table(tmp_path / "out").values()})
    assert 10 < len(read) < 190 and all(len(lengths) == 1 for lengths in read)
