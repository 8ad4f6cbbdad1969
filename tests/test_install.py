"""Each way of installing gives the stock i-PI the mode, and costs other programs nothing."""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FILES = ("setup.cfg", "setup.py", "pyproject.toml", "MANIFEST.in", "README.rst", "LICENSE")
LINKS = ("drivers", "inputs", "motion")
SWITCH = "IPI_SYMPLECTIC_REQUIRE_KERNEL"
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir"]
CHECK = """
import sys
assert "_ipi_symplectic_hook" in sys.modules
assert not {"ipi", "ipi_symplectic", "numpy"} & sys.modules.keys()
from importlib.util import find_spec
assert not any(find_spec(name) for name in ("motion", "inputs", "regtests"))
from ipi.inputs.motion import InputMotion
assert "symplectic_ml" in InputMotion.attribs["mode"][1]["options"]
assert "torch" not in sys.modules
print(sys.modules["ipi_symplectic"].__path__[0])
"""


STEP = """
from ipi_symplectic import load_model
for _ in range(2):
    print(load_model("al-emt-30fs", device="cpu").backend)
"""


def run(*command, folder, expect=0, **variables):
    variables = os.environ | {"PYTHONPATH": "", SWITCH: ""} | variables
    words = list(map(str, command))
    done = subprocess.run(words, cwd=folder, env=variables, capture_output=True, text=True)
    assert done.returncode == expect, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.fixture
def source(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT / "ipi_symplectic",
        source / "ipi_symplectic",
        ignore=shutil.ignore_patterns("__pycache__", "*.so"),
    )
    for name in FILES + LINKS:
        shutil.copy(ROOT / name, source, follow_symlinks=False)
    return source


def wheel_by_way_of_the_archive(source):
    """CI has built one in this way already, and names it."""
    if named := os.environ.get("WHEEL_UNDER_TEST"):
        return named
    folder = source.parent
    build = f"from setuptools.build_meta import build_sdist; build_sdist({str(folder)!r})"
    run(sys.executable, "-c", build, folder=source)
    shutil.rmtree(source)
    pip = [sys.executable, "-m", "pip", "wheel", *OFFLINE, *folder.glob("*.gz")]
    run(*pip, folder=folder, **{SWITCH: "1"})
    return next(folder.glob("*.whl"))


@pytest.mark.slow
def test_the_switch_makes_a_failed_build_fatal(tmp_path, source):
    pip = [sys.executable, "-m", "pip", "wheel", *OFFLINE, source]
    said = run(*pip, folder=tmp_path, expect=1, CXX="no-such-compiler", **{SWITCH: "1"})
    assert f"{SWITCH} demands it: cannot run no-such-compiler" in said
    assert not list(tmp_path.rglob("*.whl"))


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize("way", ["archive", "git", "editable"])
def test_the_hook_is_installed_and_uninstalled(tmp_path, source, way):
    """The source archive becomes a wheel with the C++; the others find no compiler."""
    environment = tmp_path / "environment"
    venv.create(environment, symlinks=True)
    python = environment / "bin" / "python"
    (site,) = environment.glob("lib/*/site-packages")
    # This lends the dependencies. Python reads no .pth file in a folder that is added so.
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))

    target = ["--editable", source]
    if way == "archive":
        target = [wheel_by_way_of_the_archive(source)]
        assert "-py3-none-" in Path(target[0]).name
    elif way == "git":
        author = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
        for words in (["init"], ["add", "."], [*author, "commit", "--no-gpg-sign", "-m", "All"]):
            run("git", *words, folder=source)
        target = [f"git+{source.as_uri()}"]
    pip = [python, "-m", "pip"]
    install = [*pip, "install", *OFFLINE, "--ignore-installed", "--no-compile", *target]
    run(*install, folder=tmp_path, CXX="no-such-compiler")

    package = Path(run(python, "-c", CHECK, folder=tmp_path).strip())
    assert package.parent.samefile(source if way == "editable" else site)
    assert not (site / "drivers").exists()
    assert list(package.glob("models/shipped/*.safetensors"))
    assert (environment / "bin" / "i-pi-driver-symplectic").exists()
    c_flags = [python, "-m", "ipi_symplectic.models.native"]
    if way == "archive":
        include, library = shlex.split(run(*c_flags, folder=tmp_path))
        for path in (Path(include.removeprefix("-I"), "symplectic.h"), Path(library)):
            assert path.is_file() and path.is_relative_to(package)
        assert run(python, "-c", STEP, folder=tmp_path) == "native\nnative\n"
        demo = [environment / "bin" / "i-pi-symplectic", "demo", "--steps", 40]
        no_compiler = {"PATH": str(environment / "bin"), "CXX": ""}
        assert "evaluations per step" in run(*demo, folder=tmp_path, **no_compiler)
        assert (tmp_path / "demo-al" / "demo.png").stat().st_size > 10_000
    elif way == "git":
        said = run(python, "-c", STEP, folder=tmp_path)
        assert said.startswith("torch\ntorch\n") and said.count("install a C++17 compiler") == 1
        assert "install a C++17 compiler" in run(*c_flags, folder=tmp_path, expect=1)
    run(*pip, "uninstall", "--yes", "ipi-symplectic", folder=tmp_path)
    assert [path.name for path in site.glob("*.p*")] == ["dependencies.pth"]
