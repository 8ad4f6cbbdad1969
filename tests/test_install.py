"""Each way of installing gives the stock i-PI the mode, and costs other programs nothing."""

import os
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


def run(*command, folder, **variables):
    variables = os.environ | {"PYTHONPATH": ""} | variables
    words = list(map(str, command))
    done = subprocess.run(words, cwd=folder, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize("way", ["archive", "git", "editable"])
def test_the_hook_is_installed_and_uninstalled(tmp_path, way):
    """The source archive becomes a wheel with the C++; the others find no compiler."""
    source = tmp_path / "source"
    shutil.copytree(
        ROOT / "ipi_symplectic",
        source / "ipi_symplectic",
        ignore=shutil.ignore_patterns("__pycache__", "*.so"),
    )
    for name in FILES + LINKS:
        shutil.copy(ROOT / name, source, follow_symlinks=False)
    environment = tmp_path / "environment"
    venv.create(environment, symlinks=True)
    python = environment / "bin" / "python"
    (site,) = environment.glob("lib/*/site-packages")
    # This lends the dependencies. Python reads no .pth file in a folder that is added so.
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))

    offline = ["--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir"]
    target = ["--editable", source]
    if way == "archive":
        build = f"from setuptools.build_meta import build_sdist; build_sdist({str(tmp_path)!r})"
        run(sys.executable, "-c", build, folder=source)
        shutil.rmtree(source)
        run(sys.executable, "-m", "pip", "wheel", *offline, *tmp_path.glob("*.gz"), folder=tmp_path)
        target = list(tmp_path.glob("*-py3-none-*.whl"))
    elif way == "git":
        author = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
        for words in (["init"], ["add", "."], [*author, "commit", "--no-gpg-sign", "-m", "All"]):
            run("git", *words, folder=source)
        target = [f"git+{source.as_uri()}"]
    pip = [python, "-m", "pip"]
    install = [*pip, "install", *offline, "--ignore-installed", "--no-compile", *target]
    run(*install, folder=tmp_path, CXX="no-such-compiler")

    package = Path(run(python, "-c", CHECK, folder=tmp_path).strip())
    assert package.parent.samefile(source if way == "editable" else site)
    assert not (site / "drivers").exists()
    assert list(package.glob("models/shipped/*.safetensors"))
    assert (environment / "bin" / "i-pi-driver-symplectic").exists()
    if way == "archive":
        assert run(python, "-c", STEP, folder=tmp_path) == "native\nnative\n"
        demo = [environment / "bin" / "i-pi-symplectic", "demo", "--steps", 40]
        assert "evaluations per step" in run(*demo, folder=tmp_path)
        assert (tmp_path / "demo-al" / "demo.png").stat().st_size > 10_000
    elif way == "git":
        said = run(python, "-c", STEP, folder=tmp_path)
        assert said.startswith("torch\ntorch\n") and said.count("install a C++17 compiler") == 1
    run(*pip, "uninstall", "--yes", "ipi-symplectic", folder=tmp_path)
    assert [path.name for path in site.glob("*.p*")] == ["dependencies.pth"]
