"""What the environment's flags do to a build, seen on a small library of the test's own."""

import ctypes
import shlex

import pytest

from ipi_symplectic.models.native import build

SOURCE = """
#define EXPORT extern "C" __attribute__((visibility("default")))
static_assert(__cplusplus == 201703L);
EXPORT int answer() { return FROM_CXX + sizeof(FROM_CXXFLAGS); }
EXPORT double rounded(double x) { return (x + 0x1p53) - 0x1p53; }
"""
pytestmark = pytest.mark.slow


@pytest.fixture
def built(tmp_path, monkeypatch):
    def make(**variables):
        usual = {"CXX": shlex.join([*build.compiler(), "-DFROM_CXX=40"]), "LDFLAGS": ""}
        for name, value in (usual | variables).items():
            monkeypatch.setenv(name, value)
        (tmp_path / "small.cpp").write_text(SOURCE)
        build.compile_library(tmp_path / "small.so", [], tmp_path / "small.cpp")
        return ctypes.CDLL(tmp_path / "small.so")

    return make


def test_the_compiler_and_both_kinds_of_flags_are_used(built, tmp_path):
    flags = """-std=c++11 '-DFROM_CXXFLAGS="a b"'"""
    library = built(CXXFLAGS=flags, LDFLAGS="-Wl,-rpath,/from/ldflags")
    assert library.answer() == 44
    assert b"/from/ldflags" in (tmp_path / "small.so").read_bytes()


@pytest.mark.parametrize(
    "flags", ["-Ofast", "-ffast-math", "-fassociative-math -fno-signed-zeros -fno-trapping-math"]
)
def test_no_flag_changes_the_arithmetic(built, flags):
    library, tiny = built(CXXFLAGS=f"-DFROM_CXXFLAGS=0 {flags}", LDFLAGS=flags), 1e-308
    library.rounded.restype = ctypes.c_double
    assert library.rounded(ctypes.c_double(2.5)) == 2
    assert tiny / 10 > 0, "loading it made this process flush small numbers to zero"


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"CXXFLAGS": "-I'open"}, "CXXFLAGS cannot be split"),
        ({"CXXFLAGS": "-DFROM_CXXFLAGS=0", "LDFLAGS": "-lno-such-one"}, "no-such-one"),
    ],
)
def test_a_bad_flag_is_named_and_leaves_no_library(built, tmp_path, variables, cause):
    with pytest.raises(build.BuildError, match=cause):
        built(**variables)
    assert [path.name for path in tmp_path.iterdir()] == ["small.cpp"]
