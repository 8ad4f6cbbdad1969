"""The built-in network beside metatrain's: accuracy for the same training, and cost."""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from metatrain.experimental.flashmd_symplectic.model import FlashMDSymplectic
from metatrain.utils.architectures import get_default_hypers
from systems import ALUMINIUM, crystal, request, thermalised
from throughput import row, seconds

from ipi_symplectic import StepRequest, load_model
from ipi_symplectic.data import selection
from ipi_symplectic.data.dataset import read_dataset
from ipi_symplectic.data.metatrain import write_metatrain_files
from ipi_symplectic.launch.simulation import Drivers, Dynamics, simulate
from ipi_symplectic.models.implicit import StepMap, gather_systems
from ipi_symplectic.models.interface import Model

#: The default network would see only a few hundred frames in these minutes; a small one learns.
SMALL = {
    "model": {"cutoff": 4.5, "cutoff_width": 0.5, "num_heads": 2, "num_gnn_layers": 1}
    | {"num_attention_layers": 1, "d_pet": 24, "d_node": 48, "d_head": 32, "d_feedforward": 48},
    "training": {"num_epochs": 1, "num_workers": 0, "batch_size": 1, "learning_rate": 0.003},
}


def cpu_seconds(folder: Path, *words: str) -> float:
    """Run a Python module, and return the processor time that it took."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    done = subprocess.run(
        [sys.executable, "-m", *words], cwd=folder, capture_output=True, text=True
    )
    if done.returncode not in (0, 3):
        raise RuntimeError(done.stdout + done.stderr)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def train_both(data: Path, folder: Path) -> list[float]:
    """Write symplectic.pt and builtin.safetensors; return the processor time of each."""
    record = folder / "seconds.txt"
    if not record.exists():
        write_metatrain_files(data, folder)
        changes = [
            f"-rarchitecture.{a}.{b}={c}" for a, part in SMALL.items() for b, c in part.items()
        ]
        theirs = cpu_seconds(
            folder, "metatrain", "train", "symplectic.yaml", "-osymplectic.pt", *changes
        )
        # Half of it, as their time includes reading the frames and a last pass over them.
        words = [
            "train",
            str(data.resolve()),
            "-obuiltin.safetensors",
            f"--time-limit={theirs / 2}s",
        ]
        np.savetxt(record, [theirs, cpu_seconds(folder, "ipi_symplectic", *words)])
    return np.loadtxt(record).tolist()


def _bound(model: Model, state: StepRequest) -> tuple[StepMap, torch.Tensor]:
    """Return the model with this state as its midpoint, and the shift that says so."""
    step_map = model.bind(gather_systems([state], model.device))
    zero = torch.zeros(1, 2, *state.positions.shape, dtype=torch.float64, device=model.device)
    step_map.prepare(zero)
    step_map.covers(zero)
    return step_map, zero


def accuracy(device: str, data: Path, folder: Path) -> list[dict]:
    """Compare Δp at the midpoints of the trajectories that both held out."""
    times = train_both(data, folder)
    _, held = selection.split(read_dataset(data).trajectories, 0.1, 30.0, seed=0)
    errors = []
    for name in ("symplectic.pt", "builtin.safetensors"):
        model, misses, changes = load_model(folder / name, device=device), [], []
        for t, start in ((t, start) for t in held for start in (0, 100, 200)):
            q, p = (x[[start, start + t.lag(30.0)]] for x in (t.positions, t.momenta))
            step_map, zero = _bound(
                model, StepRequest(t.numbers, t.masses, t.cell, q.mean(0), p.mean(0), 30)
            )
            changes.append(p[1] - p[0])
            misses.append(step_map.increments(zero)[0, 1].cpu().numpy() - changes[-1])
        errors.append(np.linalg.norm(np.vstack(misses)) / np.linalg.norm(np.vstack(changes)))
    detail = f"{errors[1]:.1%} in {times[1]:.0f} s against {errors[0]:.1%} in {times[0]:.0f} s"
    return [row("Δp error over a metatrain network's", errors[1] / errors[0], "below 1", detail)]


def cost(device: str, folder: Path) -> list[dict]:
    """Time whole steps through i-PI, and one unsymmetrised evaluation of the default network."""
    info = torch.load(folder / "symplectic.ckpt", weights_only=False)["model_data"]["dataset_info"]
    network = FlashMDSymplectic(
        get_default_hypers("experimental.flashmd_symplectic")["model"], info
    )
    network.set_timestep(30.0)
    network.set_masses({13: float(crystal(1).get_masses()[0])})
    ours = load_model(ALUMINIUM, device=device, compile="on")
    atoms, times = thermalised(crystal(), ours), []
    with tempfile.TemporaryDirectory() as scratch:
        network.export().save(f"{scratch}/default.pt")
        theirs = load_model(f"{scratch}/default.pt", device=device, symmetrize=False)
        step_map, zero = _bound(theirs, request(atoms, theirs))
        dynamics = Dynamics(30.0, 300, "nvt", stride=100, energies=False)
        drivers = Drivers(ALUMINIUM, device=device, threads=torch.get_num_threads())
        for k in range(3):
            step = simulate(f"{scratch}/{k}", atoms, dynamics, drivers).seconds_per_step
            times.append([step, seconds(lambda: step_map.increments(zero), rounds=3)[0]])
    step, evaluation = 1000 * np.median(times, axis=0)
    name = "whole steps through i-PI in one evaluation of metatrain's default S³"
    return [
        row(name, evaluation / step, "at least 15", f"{step:.1f} ms against {evaluation:.0f} ms")
    ]
