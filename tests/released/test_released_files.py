"""What a release stored opens whole, and gives what it gave then; see the ``write_`` scripts."""

import dataclasses
import json
import re
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import torch
from support.commands import command
from support.learning import BRIEF_COMMAND

from ipi_symplectic import InputError, Stepper, StepRequest, load_model
from ipi_symplectic.data.dataset import read_dataset
from ipi_symplectic.models.builtin.storage import read_model, write_model
from ipi_symplectic.models.storage import to_stored_keys
from ipi_symplectic.training.descent import Checkpoint
from ipi_symplectic.training.fit import train
from ipi_symplectic.training.options import TrainingOptions
from ipi_symplectic.training.stepping import rms_error, spread_scores

RELEASE = Path(__file__).with_name("e3f9dc4")
WITH_LEARN = Path(__file__).with_name("76e70c2")
WITH_KINDS = Path(__file__).with_name("f26593a")


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(
    ("release", "count", "chosen", "timestep"), [(RELEASE, 6, 0, 20.0), (WITH_LEARN, 38, -1, 75.0)]
)
def test_a_model_steps_a_data_set_as_it_did(release, count, chosen, timestep, backend):
    trajectories = read_dataset(release / "data").trajectories
    assert len(trajectories) == count
    own = trajectories[chosen]
    state = (own.numbers, own.masses, own.cell, own.positions[0], own.momenta[0])
    stepper = Stepper(load_model(release / "model.safetensors", backend=backend))
    result = stepper.step(StepRequest(*state, timestep, impulse=True))
    for name, stored in json.loads((release / "step.json").read_text()).items():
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
    # That release recorded the error at the true midpoint, so both models are scored here.
    data = read_dataset(tmp_path / "data").trajectories
    whole, resumed = (
        rms_error(spread_scores(Stepper(load_model(path)), data, 30))
        for path in (tmp_path / "model.safetensors", tmp_path / "half")
    )
    assert resumed < whole < 0.15


def test_a_first_training_checkpoint_gives_its_weights():
    saved = torch.load(RELEASE / "half.checkpoint")
    networks = read_model(RELEASE / "model.safetensors").networks
    checkpoint = Checkpoint(RELEASE / "half.checkpoint", saved["request"], networks)
    checkpoint.restore(torch.device("cpu"))
    assert checkpoint.weights_only and not checkpoint.stages
    torch.testing.assert_close(to_stored_keys(networks.state_dict()), saved["weights"])


@pytest.mark.slow
def test_a_second_training_checkpoint_ends_as_an_unbroken_run_does(tmp_path):
    shutil.copy(WITH_KINDS / "half.checkpoint", tmp_path)
    options = TrainingOptions(steps=150, width=32, radial=4, cutoff=4.2, batch_atoms=32)
    assert 0 < torch.load(tmp_path / "half.checkpoint")["stages"]["S³"]["steps"] < 150
    with pytest.raises(InputError, match=r"other settings \(seed"):
        train([RELEASE / "data"], tmp_path / "half", dataclasses.replace(options, seed=1))
    errors = []
    for path in (tmp_path / "half", tmp_path / "whole"):
        train([RELEASE / "data"], path, options)
        errors.append(read_model(path).training["errors"]["dp"])
    assert errors[0] == pytest.approx(errors[1], rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("release", "kind"), [(WITH_LEARN, "implicit"), (WITH_KINDS, "explicit")])
def test_a_killed_learn_goes_on_to_a_verdict_with_all_its_labels(release, kind, tmp_path):
    shutil.copytree(release, tmp_path, dirs_exist_ok=True)
    shutil.copy(WITH_LEARN / "argon.extxyz", tmp_path)

    def labels():
        sets = [read_dataset(tmp_path / "half.learn" / part) for part in ("data", "tests")]
        return [t.momenta.tobytes() for dataset in sets for t in dataset.trajectories]

    before = labels()
    words = "learn argon.extxyz --calculator lj --temperatures 30,60 --max-calls 1500"
    words += " --max-drift 0.5 --max-error 0.3 --jobs 1 -o half.safetensors"
    said = command(words, tmp_path, prefix=BRIEF_COMMAND)
    assert "Resuming" in said and "The model is fit to run from 30 to 60 K" in said
    assert re.search(rf"kind +{kind}\n", said) and "Round 2" in said and "Round 1" not in said
    assert set(before) < set(labels()) and len(labels()) == len(set(labels()))


@pytest.mark.parametrize(
    ("release", "potential"), [(RELEASE, ""), (WITH_LEARN, "--calculator lj")], ids=["", "audits"]
)
def test_a_restart_goes_on_to_the_state_that_the_release_reached(release, potential, tmp_path):
    text = (release / "RESTART").read_text().replace("<total_steps>4<", "<total_steps>8<")
    (tmp_path / "resume.xml").write_text(text)
    shutil.copy(release / "model.safetensors", tmp_path)
    command(f"run resume.xml --model model.safetensors {potential} -S ./", tmp_path)
    assert ("<audits>4<" in (tmp_path / "RESTART").read_text()) == bool(potential)

    def state(path, name):
        words = ElementTree.parse(path).getroot().findtext(f"system/beads/{name}")
        return np.array(re.findall(r"[^\s,\[\]]+", words), float)

    for name in "qp":
        reached, stored = state(tmp_path / "RESTART", name), state(release / "RESTART-later", name)
        np.testing.assert_allclose(reached, stored, atol=1e-4 * np.abs(stored).max())
