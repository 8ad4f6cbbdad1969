"""``lammps build`` and ``export --format lammps``, as far as they need no LAMMPS."""

import numpy as np
import pytest

from ipi_symplectic.cli.main import main
from ipi_symplectic.lammps.build import source_tree
from ipi_symplectic.models.loading import builtin_path
from ipi_symplectic.models.storage import read_stored


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def tree(tmp_path):
    (tmp_path / "src").mkdir()
    (tmp_path / "src" / "version.h").write_text('#define LAMMPS_VERSION "2 Aug 2023"\n')
    return tmp_path


def test_an_export_keeps_every_weight_and_prints_the_input(tmp_path, capsys):
    for _ in range(2):
        assert main(["export", "water-qtip4pf-2fs", "--format", "lammps", "-o", "a b"]) == 0
    assert 'timestep 0.002\n  fix step all symplectic "a b" H O\n' in capsys.readouterr().out
    lines = dict(line.split(" ", 1) for line in (tmp_path / "a b").read_text().splitlines())
    for name, weight in read_stored(builtin_path("water-qtip4pf-2fs")).weights.items():
        assert np.array_equal(np.array(lines[f"weight.{name}"].split(), np.float32), weight.ravel())


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("export al-emt-30fs --format lammps -o mine", "mine exists and was not made by this"),
        ("export src --format lammps -o new", "src is not a built-in model file"),
        ("export al-emt-30fs --format lammps --dtype float64 -o new", "drop --dtype"),
        ("lammps build --lammps . -o mine", "mine exists and was not made by this"),
        ("lammps build --lammps nowhere -o new", "nowhere is not a source tree of LAMMPS"),
        ("lammps build --lammps . -o new", "cannot run no-such-compiler"),
    ],
)
def test_bad_input(tree, capsys, monkeypatch, words, cause):
    monkeypatch.setenv("CXX", "no-such-compiler")
    (tree / "mine").write_text("notes")
    assert main(words.split()) == 1
    assert cause in capsys.readouterr().err
    assert (tree / "mine").read_text() == "notes" and not (tree / "new").exists()


def test_a_source_tree_gives_its_version_and_without_mpi_its_stubs(tree, monkeypatch):
    monkeypatch.delenv("CXX", raising=False)
    monkeypatch.setenv("PATH", "")
    for folder in (tree, tree / "src"):
        assert source_tree(folder).version == "20230802"
        assert source_tree(folder).headers == (tree / "src", tree / "src" / "STUBS")
