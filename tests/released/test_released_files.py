"""What a release stored opens whole, and gives what it gave then; see ``write_files.py``."""

import json
import re
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import torch
from support.commands import command

import ipi_symplectic
from ipi_symplectic import Stepper, StepRequest, load_model
from ipi_symplectic.data.dataset import read_dataset
from ipi_symplectic.models.builtin.storage import read_model, write_model

RELEASE = Path(__file__).with_name("e3f9dc4")


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_model_steps_a_data_set_as_it_did(backend):
    dataset = read_dataset(RELEASE / "data")
    assert (dataset.timestep, len(dataset.trajectories)) == (20.0, 6)
    first = dataset.trajectories[0]
    state = (first.numbers, first.masses, first.cell, first.positions[0], first.momenta[0])
    stepper = Stepper(load_model(RELEASE / "model.safetensors", backend=backend))
    result = stepper.step(StepRequest(*state, 20.0, impulse=True))
    for name, stored in json.loads((RELEASE / "step.json").read_text()).items():
        np.testing.assert_allclose(getattr(result, name), stored, atol=2e-5 * np.abs(stored).max())


def test_a_model_is_written_again_with_the_keys_that_the_release_reads(tmp_path):
    write_model(tmp_path / "model", read_model(RELEASE / "model.safetensors"))
    old, new = (path.read_bytes() for path in (RELEASE / "model.safetensors", tmp_path / "model"))
    keys = re.compile(rb'"([\w.]+)":\{"dtype"')
    assert b"flight.radial" in keys.findall(old) and keys.findall(new) == keys.findall(old)


@pytest.mark.slow
def test_a_training_checkpoint_resumes(tmp_path):
    shutil.copytree(RELEASE, tmp_path, dirs_exist_ok=True)
    assert 0 < torch.load(tmp_path / "half.checkpoint")["stages"]["S³"]["steps"] < 200
    shape = "--width 32 --radial 4 --cutoff 4.2 --batch-atoms 32 --layers 2 --corrector gradient"
    assert "Resuming" in command(f"train data --steps 200 {shape} -o half", tmp_path, (0, 3))
    whole, resumed = (read_model(tmp_path / name) for name in ("model.safetensors", "half"))
    assert resumed.training["errors"]["dp"] == pytest.approx(
        whole.training["errors"]["dp"], rel=0.1
    )


def test_a_restart_goes_on_to_the_state_that_the_release_reached(tmp_path):
    text = (RELEASE / "RESTART").read_text().replace("<total_steps>4<", "<total_steps>8<")
    (tmp_path / "resume.xml").write_text(text)
    shutil.copy(RELEASE / "model.safetensors", tmp_path)
    command("run resume.xml --model model.safetensors -S ./", tmp_path)

    def state(path, name):
        words = ElementTree.parse(path).getroot().findtext(f"system/beads/{name}")
        return np.array(re.findall(r"[^\s,\[\]]+", words), float)

    for name in "qp":
        reached, stored = state(tmp_path / "RESTART", name), state(RELEASE / "RESTART-later", name)
        np.testing.assert_allclose(reached, stored, atol=1e-4 * np.abs(stored).max())


def test_the_released_imports_are_the_public_names():
    from ipi_symplectic.analysis.outputs import read_run
    from ipi_symplectic.analysis.report import energy_drift
    from ipi_symplectic.drivers.simulation import Drivers, Dynamics, simulate

    for thing in (read_run, energy_drift, Drivers, Dynamics, simulate):
        assert getattr(ipi_symplectic, thing.__name__) is thing
