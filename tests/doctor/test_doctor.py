"""``doctor`` passes a sound installation, and names each fault that is laid for it."""

import json
import os
import sys
import sysconfig
import time
from dataclasses import replace

import pytest
from support.commands import command
from support.processes import script

from ipi_symplectic import load_model
from ipi_symplectic.cli.main import main
from ipi_symplectic.doctor import backends, examination
from ipi_symplectic.doctor.findings import Finding, isolated
from ipi_symplectic.models.gpu_check import trial_step
from ipi_symplectic.models.native.library import KernelMissing


@pytest.mark.slow
def test_this_installation_works(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)
    report = json.loads(command("doctor --device cpu --compile off --json", tmp_path))
    checks = {check["name"]: check for check in report["checks"]}
    assert report["version"] == 1 and report["passed"] and not list(tmp_path.iterdir())
    for name in ("versions", "i-pi hook", "metatomic", "native kernel", "short run"):
        assert checks[name]["status"] == "ok", checks[name]
    for name in ("torch on cpu", "native, portable"):
        assert 0 < checks[f"explicit: {name}"]["values"]["difference"] < 1e-4
        assert 0 < checks[name]["values"]["difference"] < 1e-4
        assert checks[name]["values"]["microseconds_per_atom_step"] > 0


@pytest.mark.slow
def test_an_ipi_without_the_hook_is_found_out(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert examination.hook(100).status == "warning"
    (tmp_path / "i-pi").write_text(
        f"#!{sys.executable}\nimport runpy, sys\n"
        "sys.meta_path[:] = [f for f in sys.meta_path if type(f).__name__ != '_Watcher']\n"
        f"runpy.run_path({script('i-pi')[1]!r}, run_name='__main__')\n"
    )
    (tmp_path / "i-pi").chmod(0o755)
    finding = examination.hook(100)
    assert finding.status == "failed" and "another environment" in finding.remedy


def test_old_and_missing_packages_get_one_command():
    finding = examination.versions(["ase>=99", "numpy", "no-such-one", "lammps>=9999; extra=='x'"])
    assert finding.status == "failed" and finding.remedy == "pip install 'ase>=99' 'no-such-one'"


@pytest.mark.parametrize(
    ("check", "seconds", "words"),
    [
        ((os._exit, 7), 100, "ended with status 7"),
        ((time.sleep, 100), 0.2, "no answer within 0.2 s"),
        ((int, "x"), 100, "ValueError: invalid literal"),
    ],
)
def test_a_check_that_dies_hangs_or_raises_is_a_finding(check, seconds, words):
    (finding,) = isolated("check", "mend it", seconds, *check)
    assert (finding.status, finding.remedy) == ("failed", "mend it") and words in finding.detail


def test_a_back_end_that_is_one_per_cent_off_fails(monkeypatch):
    monkeypatch.setattr(backends, "_TIMED_SECONDS", 0.0)
    sound = trial_step(load_model(examination.SHIPPED, device="cpu"))
    _, *findings = backends.native(examination.SHIPPED, replace(sound, change=1.01 * sound.change))
    assert findings and all(f.status == "failed" and "9.9e-03" in f.detail for f in findings)


def test_a_missing_kernel_and_a_missing_model_name_their_remedies(monkeypatch):
    def missing():
        raise KernelMissing("it was not built")

    monkeypatch.setattr(backends, "usable_instructions", missing)
    (kernel,) = backends.native(examination.SHIPPED, None)
    assert kernel.status == "warning" and "compiler" in kernel.remedy
    *_, model = backends.on_cpu("nowhere.safetensors")
    assert model.status == "failed" and "no model file nowhere" in model.detail


def test_a_failure_is_printed_with_its_remedy_and_sets_the_status(monkeypatch, capsys):
    failure = Finding("GPUs", "failed", "it smokes", "let it cool", {"difference": float("nan")})
    monkeypatch.setattr(examination, "examine", lambda *_: [examination.machine(), failure])
    assert main(["doctor"]) == 1
    text = capsys.readouterr().out
    assert "FAILED" in text and "Remedy: let it cool" in text and "checks failed: GPUs." in text
    assert main(["doctor", "--json"]) == 1
    assert json.loads(capsys.readouterr().out)["checks"][1]["values"] == {"difference": None}
