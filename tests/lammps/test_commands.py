"""``lammps build`` and ``export --format lammps``, as far as they need no LAMMPS."""

import os
import sys

import numpy as np
import pytest

from ipi_symplectic import InputError
from ipi_symplectic.cli.main import main
from ipi_symplectic.lammps.build import build_plugin, fix_flags, source_tree
from ipi_symplectic.models.loading import builtin_path
from ipi_symplectic.models.native import build as native
from ipi_symplectic.models.storage import read_stored


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def tree(tmp_path):
    (tmp_path / "src").mkdir()
    (tmp_path / "src" / "version.h").write_text('#define LAMMPS_VERSION "4 Feb 2025"\n')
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
        assert source_tree(folder).version == "20250204"
        assert source_tree(folder).headers == (tree / "src", tree / "src" / "STUBS")


@pytest.mark.parametrize(("asked", "used"), [("", "c++17"), ("c++11", "c++17"), ("gnu++20",) * 2])
def test_a_later_standard_counts_and_macos_gets_its_flag(tree, monkeypatch, asked, used):
    lammps, commands = source_tree(tree), []
    monkeypatch.setenv("CXXFLAGS", asked and f"-std={asked}")
    monkeypatch.setattr(native, "run", commands.append)
    monkeypatch.setattr(sys, "platform", "darwin")
    build_plugin(tree / "new", lammps, "portable")
    for command in commands[:2]:
        assert [word for word in command if word.startswith("-std=")][-1] == f"-std={used}"
    assert "-Wl,-undefined,dynamic_lookup" in commands[2]


def test_an_old_tree_is_refused_before_anything_is_compiled(tree, capsys):
    (tree / "src" / "version.h").write_text('#define LAMMPS_VERSION "29 Sep 2021"\n')
    assert main(["lammps", "build", "--lammps", "."]) == 1
    assert "is of 29 Sep 2021, but the fix needs that of 4 Feb 2025" in capsys.readouterr().err


def configure(tree, name, mpi, sizes="smallbig"):
    """Leave the lines of CMake's cache that matter. It notes an MPI even if it uses none."""
    (tree / name).mkdir()
    (tree / name / "CMakeCache.txt").write_text(
        f"//Build MPI version\nBUILD_MPI:BOOL={mpi}\nLAMMPS_SIZES:STRING={sizes}\n"
        f"MPI_CXX_COMPILER:FILEPATH={tree}/bin/mpiCC\nCMAKE_HOME_DIRECTORY:INTERNAL={tree}/cmake\n"
    )


@pytest.fixture
def with_mpi(tree, monkeypatch):
    """Two MPI compilers are on the PATH, and CXX names a compiler that has no mpi.h."""
    (tree / "bin").mkdir()
    for name in ("mpicxx", "mpiCC"):
        (tree / "bin" / name).touch(0o755)
    monkeypatch.setenv("PATH", str(tree / "bin"), prepend=os.pathsep)
    monkeypatch.setenv("CXX", "c++ -nostdinc")
    monkeypatch.delenv("CXXFLAGS", raising=False)


def test_a_serial_build_gets_the_stubs_although_there_is_an_mpi(tree, with_mpi):
    configure(tree, "build", "no")
    for folder in (tree, tree / "src", tree / "build"):
        lammps = source_tree(folder)
        assert (lammps.headers, lammps.compiler) == ((tree / "src", tree / "src" / "STUBS"), ())
        assert str(lammps) == "LAMMPS 20250204 without MPI"


def test_a_parallel_build_gives_its_compiler_and_its_sizes(tree, with_mpi):
    configure(tree, "build", "yes", "bigbig")
    lammps = source_tree(tree)
    assert (lammps.headers, lammps.compiler) == ((tree / "src",), (f"{tree}/bin/mpiCC",))
    assert "-DLAMMPS_BIGBIG" in fix_flags(lammps, "portable")


def test_a_parallel_build_never_gets_the_stubs(tree, monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CXX", raising=False)
    configure(tree, "build", "ON")
    with pytest.raises(InputError, match="built with MPI, but there is no mpicxx"):
        source_tree(tree)


def test_cxx_is_used_only_if_it_has_an_mpi(tree, with_mpi, monkeypatch):
    """A cluster's modules set it to the plain compiler."""
    assert source_tree(tree).compiler == ("mpicxx",)
    (tree / "bin" / "mpi.h").touch()
    monkeypatch.setenv("CXXFLAGS", f"-I{tree}/bin")
    assert (source_tree(tree).headers, source_tree(tree).compiler) == ((tree / "src",), ())


def test_of_builds_that_differ_one_must_be_named(tree):
    configure(tree, "one", "off")
    configure(tree, "same", "no")
    assert source_tree(tree) == source_tree(tree / "one")
    configure(tree, "other", "on")
    with pytest.raises(InputError, match="give --lammps the one that you run: .*one, .*other"):
        source_tree(tree)
