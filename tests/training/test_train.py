"""From a structure to a model that runs, for a compound that no shipped model knows."""

import os
import shutil
import socket
import subprocess
import sys
import time

import ase.io
import numpy as np
import pytest
import torch
from ase.build import bulk
from support.commands import COMMAND, command

from ipi_symplectic import InputError, ModelError, Stepper, StepRequest, load_model
from ipi_symplectic.data import selection
from ipi_symplectic.data.dataset import read_dataset
from ipi_symplectic.models.builtin.storage import read_model
from ipi_symplectic.training import calibration, descent
from ipi_symplectic.training.fit import train
from ipi_symplectic.training.options import TrainingOptions

pytestmark = pytest.mark.xdist_group("train")
SMALL = "--width 32 --radial 8 --cutoff 4.4 --batch-atoms 64"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alloy")
    alloy = bulk("Cu", a=3.72, cubic=True)
    alloy.symbols[0] = "Au"
    ase.io.write(folder / "POSCAR", alloy)
    states = "--temperatures 300,500 --volumes 0.99,1.01 --repeats 2"
    times = "--timestep 25fs --equilibration 0.2ps --length 0.3ps"
    command(f"generate POSCAR --calculator emt {states} {times} --jobs 1 -o data", folder)
    said = command(f"train data -o good.safetensors --steps 900 --virial-weight 8 {SMALL}", folder)
    assert "passed these short tests" in said and "do not measure a slow drift" in said
    return folder


def first_pair(folder, index=0):
    trajectory = read_dataset(folder / "data").trajectories[index]
    q, p, lag = trajectory.positions, trajectory.momenta, trajectory.substeps(25.0)
    request = StepRequest(
        trajectory.numbers, trajectory.masses, trajectory.cell, q[0], p[0], 25.0, impulse=True
    )
    return request, p[lag] - p[0], trajectory.impulse[lag]


@pytest.mark.slow
def test_the_model_takes_the_reference_step_and_knows_its_range(folder):
    stepper = Stepper(load_model(folder / "good.safetensors"))
    request, dp, impulse = first_pair(folder)
    result = stepper.step(request)
    assert np.linalg.norm(result.dp - dp) < 0.1 * np.linalg.norm(dp)
    # 10 meV an atom is 0.1 GPa here.
    np.testing.assert_allclose(result.impulse / 25 / 32, impulse / 25 / 32, atol=0.01)
    assert result.evaluations <= 6 and not result.warnings
    info = stepper.model.info
    assert (info.timestep, info.numbers) == (25.0, (29, 79))
    assert info.masses[79] == pytest.approx(196.97, abs=0.01)
    assert info.states.volume == pytest.approx((0.99 * 3.72**3 / 4, 1.01 * 3.72**3 / 4), abs=1e-3)


@pytest.mark.slow
def test_validation_holds_out_whole_trajectories(folder):
    trajectories = read_dataset(folder / "data").trajectories
    kept, held = selection.split(trajectories, 0.25, 25.0, seed=0)
    assert len(held) == 2 and sorted(map(id, kept + held)) == sorted(map(id, trajectories))
    (start,), (end,) = selection.split(trajectories[:1], 0.25, 25.0, seed=0)
    whole = np.concatenate([start.momenta, end.momenta])
    np.testing.assert_array_equal(whole, trajectories[0].momenta)


@pytest.mark.parametrize("cutoff, closest", [(6.8, [2.25, 2.56]), (4.8, [0.85, 2.4]), (8, [3.1])])
def test_default_radial_functions_reach_inside_the_closest_approach(cutoff, closest):
    closest = torch.tensor(closest)
    count, inner = calibration.radial_functions(cutoff, closest, None, None)
    assert 9 <= count <= 12 and (inner < 0.8 * closest).all()


@pytest.mark.slow
def test_an_untrained_model_is_called_unfit(folder):
    said = command(f"train data -o bad.safetensors --time-limit 0.2s --loss mse {SMALL}", folder, 3)
    assert "NOT fit to run: its Δp error is" in said
    assert "NOT fit to run" in command("models bad.safetensors", folder)


@pytest.mark.slow
def test_fine_tuning_starts_from_the_given_weights(folder):
    options = TrainingOptions(steps=5, start=str(folder / "good.safetensors"))
    assert train([folder / "data"], folder / "tuned", options).fit
    before, after = (read_model(folder / name).networks for name in ("good.safetensors", "tuned"))
    assert not torch.equal(
        before.action.environment.pair_force, after.action.environment.pair_force
    )
    with pytest.raises(ModelError, match="knows Al, but the data holds Cu Au"):
        train([folder / "data"], folder / "x", TrainingOptions(start="al-emt-30fs"))
    with pytest.raises(InputError, match="multiple of the"):
        train([folder / "data"], folder / "x", TrainingOptions(timestep=26.0))


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_weights(folder):
    words = f"train data --steps 120 {SMALL} -o"
    command(f"{words} whole", folder, (0, 3))
    often = (
        f"import sys, {descent.__name__} as d, ipi_symplectic.cli.main as m;"
        "d._CHECKPOINT_SECONDS = 0.3; m.main(sys.argv[1:])"
    )
    process = subprocess.Popen([sys.executable, "-c", often, *words.split(), "parts"], cwd=folder)
    checkpoint = folder / "parts.checkpoint"
    while process.poll() is None and not (checkpoint.exists() and torch.load(checkpoint)["stages"]):
        time.sleep(0.05)
    process.kill()
    process.wait()
    assert "other settings (seed" in command(f"{words} parts --seed 1", folder, 1)
    assert "Resuming" in command(f"{words} parts", folder, (0, 3))
    whole, parts = (read_model(folder / name).networks.state_dict() for name in ("whole", "parts"))
    torch.testing.assert_close(parts, whole, atol=1e-4, rtol=1e-4)
    assert not checkpoint.exists()


@pytest.mark.slow
def test_two_processes_train_together(folder):
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={free_port()}", *COMMAND[1:]]
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    words = "train data --from good.safetensors --steps 12 -o"
    assert "2 process(es)" in command(f"{words} two", folder, prefix=torchrun)
    train(
        [folder / "data"],
        folder / "one",
        TrainingOptions(steps=12, start=str(folder / "good.safetensors")),
    )
    one, two = (read_model(folder / name) for name in ("one", "two"))
    # The second process's batches must have changed the result, and not for the worse.
    assert not torch.equal(
        one.networks.action.environment.pair_force, two.networks.action.environment.pair_force
    )
    assert two.training["errors"]["dp"] < 1.2 * one.training["errors"]["dp"]


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


@pytest.mark.slow
def test_isotopes_cannot_be_mixed(folder, tmp_path):
    shutil.copytree(folder / "data", tmp_path / "data")
    path = tmp_path / "data" / "trajectory-0000.npz"
    arrays = dict(np.load(path))
    np.savez(path, **arrays | {"masses": arrays["masses"] * 1.03})
    with pytest.raises(InputError, match="Cu has masses from"):
        train([tmp_path / "data"], tmp_path / "model", TrainingOptions())


@pytest.mark.slow
def test_two_layers_and_a_gradient_corrector_learn_from_triples(folder):
    kinds = "--layers 2 --corrector gradient --drift-weight 10"
    command(f"train data -o deep --steps 250 {kinds} {SMALL}", folder, (0, 3))
    stored = read_model(folder / "deep")
    architecture, errors = stored.networks.architecture, stored.training["errors"]
    assert (architecture.layers, architecture.corrector) == (2, "gradient")
    assert errors["dp"] < 0.2 and errors["guess"] < 0.2
    with pytest.raises(InputError, match="drop --spacing and --layers"):
        TrainingOptions(start="deep", spacing=0.1, layers=1)


@pytest.mark.slow
def test_only_the_model_of_the_same_command_is_replaced(folder, tmp_path):
    data, output, start = [folder / "data"], tmp_path / "model", str(folder / "good.safetensors")
    for _ in range(2):
        train(data, output, TrainingOptions(steps=1, start=start))
    before = output.read_bytes()
    with pytest.raises(InputError, match="model exists .*--force"):
        train(data, output, TrainingOptions(steps=2, start=start))
    assert output.read_bytes() == before and list(tmp_path.iterdir()) == [output]
    train(data, output, TrainingOptions(steps=2, start=start), force=True)
    assert output.read_bytes() != before


@pytest.mark.parametrize("name", ["md.traj", "md.traj.checkpoint"])
def test_a_file_that_train_did_not_make_is_kept(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=f"{name} .*--force"):
        train([tmp_path], tmp_path / "md.traj", TrainingOptions())
    assert (tmp_path / name).read_text() == "mine"
