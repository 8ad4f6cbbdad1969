"""The paper's own architecture: a tiny real pair from metatrain, and flashmd as a peer."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ipi.utils.units import Elements
from support.commands import command
from support.networks import aluminium, random_model_file, thermal_request
from support.processes import script

from ipi_symplectic import ModelError, Stepper, load_model
from ipi_symplectic.analysis.check import CheckOptions, check_model
from ipi_symplectic.io.outputs import read_run
from ipi_symplectic.launch.simulation import Drivers, Dynamics, last_state, simulate
from ipi_symplectic.models.metatomic.export import export_model

pytest.importorskip("metatrain")
pytestmark = [
    pytest.mark.xdist_group("metatrain"),
    pytest.mark.filterwarnings("ignore"),
    pytest.mark.slow,
]

TINY = {
    "model": {"cutoff": 3.6, "cutoff_width": 0.5, "num_heads": 1, "num_gnn_layers": 1}
    | {"num_attention_layers": 1, "d_pet": 8, "d_node": 8, "d_head": 8, "d_feedforward": 8},
    "training": {"num_epochs": 2, "num_workers": 0},
}


def alloy():
    """i-PI's masses of platinum and oxygen are more than 1e-5 from those of ASE and metatrain."""
    atoms = bulk("Al", cubic=True) + Atoms("O", [[2.025, 2.025, 2.025]])
    atoms.symbols[0] = "Pt"
    return atoms


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("metatrain")
    ase.io.write(folder / "alloy.xyz", alloy())
    states = "--temperatures 300 --volumes 1 --repeats 2 --equilibration 50fs --length 16fs"
    command(f"generate alloy.xyz --calculator emt --timestep 2fs {states} --jobs 1 -o data", folder)
    command("export data -o .", folder)
    changes = [f"-rarchitecture.{a}.{b}={c}" for a, part in TINY.items() for b, c in part.items()]
    for name in ("direct", "symplectic"):
        train = [*script("mtt"), "train", f"{name}.yaml", "-o", f"{name}.pt", *changes]
        done = subprocess.run(train, cwd=folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
    return folder


def request(**settings):
    return thermal_request(aluminium(), 2.0, **settings)


def test_the_pair_runs_through_ipi_as_it_does_in_process(folder, tmp_path):
    """i-PI has the masses of its own table, and the step in process those of the model."""
    atoms = alloy().repeat((2, 2, 1))
    state = thermal_request(atoms, 2.0)
    atoms.positions = state.positions
    atoms.set_masses([Elements.mass_list[symbol] for symbol in atoms.symbols])
    assert np.abs(atoms.get_masses() / state.masses - 1).max() > 2e-5
    atoms.set_momenta(state.momenta)
    files = {"model": folder / "symplectic.pt", "direct": folder / "direct.pt"}
    dynamics = Dynamics(2.0, 3, symplectic={"audit": 0}, stride=1, fixcom=False)
    simulate(tmp_path, atoms, dynamics, Drivers(calculator="emt", **files))
    stepper = Stepper(load_model(**files))
    for _ in range(3):
        result = stepper.step(state)
        state = replace(
            state, positions=state.positions + result.dq, momenta=state.momenta + result.dp
        )
    assert np.abs(state.momenta - atoms.get_momenta()).max() > 1e-3
    np.testing.assert_allclose(last_state(tmp_path).get_momenta(), state.momenta, atol=1e-4)
    assert read_run(tmp_path).columns["symplectic_iterations"][1:].min() >= 1


def test_its_step_has_the_structure_once_symmetrised(folder):
    options = CheckOptions(str(folder / "direct.pt"), steps=2)
    findings = check_model(str(folder / "symplectic.pt"), aluminium(1), options)
    passed = {finding.name for finding in findings if finding.passed}
    assert passed >= {"symplecticity", "reversibility", "momentum", "convergence"}


def test_checkpoints_masses_and_far_positions(folder):
    exported = Stepper(load_model(folder / "symplectic.pt", folder / "direct.pt"))
    checkpoints = Stepper(load_model(folder / "symplectic.ckpt", folder / "direct.ckpt"))
    near = request(tolerance=1e-4)
    far = replace(near, positions=near.positions + 5000 * np.arange(32)[:, None] * near.cell[0])
    np.testing.assert_allclose(checkpoints.step(far).dp, exported.step(near).dp, atol=1e-5)
    with pytest.raises(ModelError, match="mass of 26.98"):
        exported.step(replace(near, masses=near.masses + 1))


def test_different_scales_are_told_from_the_file(folder, tmp_path):
    import torch
    from metatrain.utils.io import model_from_checkpoint

    checkpoint = torch.load(folder / "symplectic.ckpt", weights_only=False)
    model = model_from_checkpoint(checkpoint, context="export")
    model.scaler.model.scales["momentum"].block().values[:] *= 2
    model.export().save(str(tmp_path / "scaled.pt"))
    with pytest.raises(ModelError, match="NOT fit to run.*different scales.*scale_targets"):
        load_model(tmp_path / "scaled.pt")
    assert (
        "different scales" in load_model(tmp_path / "scaled.pt", allow_unfit=True).info.irreversible
    )
    assert load_model(folder / "symplectic.pt").info.irreversible is None


def hub_cache(folder, cache):
    """Lay out the pair as the hub's client would have; return the environment that finds it."""
    repository, revision = cache / "models--lab-cosmo--flashmd", 40 * "0"
    for part in ("refs", f"snapshots/{revision}"):
        (repository / part).mkdir(parents=True)
    (repository / "refs" / "main").write_text(revision)
    for ours, theirs in [("direct", "flashmd"), ("symplectic", "flashmd-symplectic")]:
        place = repository / "snapshots" / revision / f"{theirs}_pet-omatpes_2fs.ckpt"
        shutil.copy(folder / f"{ours}.ckpt", place)
    return {"HF_HUB_CACHE": str(cache), "HF_HUB_OFFLINE": "1"}


def test_the_universal_study_with_hub_names(folder, tmp_path, monkeypatch):
    for name, value in hub_cache(folder, tmp_path / "hub").items():
        monkeypatch.setenv(name, value)
    study = [sys.executable, Path(__file__).parents[3] / "examples" / "universal.py"]
    study += ["--systems", "Al", "--steps", "2", "--ps", "0.006", "--skip-ps", "0"]
    study += ["--calculator", "emt", "--dir", tmp_path]
    done = subprocess.run(study, capture_output=True, text=True, env=os.environ)
    assert done.returncode == 0 and "stopped early" not in done.stdout, done.stdout + done.stderr
    assert (tmp_path / "Al-2fs" / "comparison.png").exists()
    assert "cannot get flashmd-symplectic_pet-omatpes_16fs" in command(
        "models pet-omatpes-16fs", tmp_path, 1
    )


def test_two_layers_and_a_gradient_corrector_are_exported_whole(tmp_path):
    path = random_model_file(tmp_path / "deep.safetensors", ("Al", "Si"), strength=10.0, deep=True)
    action, direct = export_model(str(path), tmp_path, "float64")
    ours, adapted = Stepper(load_model(path)), Stepper(load_model(action, direct))
    atoms = bulk("AlSi", "cesiumchloride", a=3.1).repeat((2, 2, 1))
    for settings in ({"iterations": 0}, {"tolerance": 1e-10}):
        state = thermal_request(atoms, **settings)
        np.testing.assert_allclose(adapted.step(state).dp, ours.step(state).dp, atol=1e-7)


def test_flashmd_runs_an_exported_model_to_our_trajectory(tmp_path):
    pytest.importorskip("flashmd")
    import torch
    from flashmd.ase.velocity_verlet import _convert_atoms_to_system
    from flashmd.stepper import FlashMDStepper
    from flashmd.symplectic_stepper import SymplecticStepper
    from metatomic.torch import load_atomistic_model

    command("export al-emt-30fs -o . --dtype float64", tmp_path)
    direct, action = (load_atomistic_model(tmp_path / f"{n}.pt") for n in ("direct", "symplectic"))
    settings = {"tol": 1e-9, "lambda_reg": 0.0, "max_iter": 100}
    theirs = SymplecticStepper(FlashMDStepper(direct, torch.device("cpu")), action, settings)
    ours = Stepper(load_model("al-emt-30fs", dtype="float64"))
    adapted = Stepper(load_model(tmp_path / "symplectic.pt", tmp_path / "direct.pt"))
    state, atoms = thermal_request(aluminium(), tolerance=1e-10), aluminium()
    atoms.positions = state.positions
    atoms.set_momenta(state.momenta)
    system = _convert_atoms_to_system(atoms, torch.float64, torch.device("cpu"))
    for stepper in (ours, adapted):
        guess = stepper.step(thermal_request(aluminium(), iterations=0))
        assert np.linalg.norm(guess.dp - ours.step(state).dp) < 0.05 * np.linalg.norm(guess.dp)
    np.testing.assert_allclose(adapted.step(state).dp, ours.step(state).dp, atol=1e-8)
    for _ in range(4):
        system, result = theirs.step(system), ours.step(state)
        state = replace(
            state, positions=state.positions + result.dq, momenta=state.momenta + result.dp
        )
    np.testing.assert_allclose(system.positions.detach(), state.positions, atol=1e-7)
