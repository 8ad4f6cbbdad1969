"""The shipped models, and those of SevenNet against its own committed trajectories."""

from pathlib import Path

import numpy as np
import pytest
import torch
from ase import Atoms

from ipi_symplectic import Stepper, StepRequest, load_model
from ipi_symplectic.data.dataset import read_dataset
from ipi_symplectic.models.builtin.graph import build_graph
from ipi_symplectic.models.builtin.storage import read_model
from ipi_symplectic.models.catalogue import shipped_models

DATA = Path(__file__).parents[2] / "recipes" / "data"


@pytest.mark.parametrize("name", shipped_models())
def test_they_are_small_and_fit_and_know_their_states(name):
    assert shipped_models()[name].stat().st_size < 1e6
    assert read_model(shipped_models()[name]).training["objections"] == []
    info = load_model(name).info
    assert name.endswith(f"-{info.timestep:g}fs") and info.has_impulse and info.states


@pytest.mark.parametrize(
    ("name", "data", "limit"),
    [("al-sevennet-30fs", "al-sevennet", 0.04), ("gete-sevennet-30fs", "gete-quenched", 0.16)],
)
def test_a_step_follows_sevennet(name, data, limit):
    trajectory = read_dataset(DATA / data).trajectories[1]
    q, p = trajectory.positions, trajectory.momenta
    request = StepRequest(trajectory.numbers, trajectory.masses, trajectory.cell, q[0], p[0], 30.0)
    exact = p[trajectory.lag(30.0)] - p[0]
    result = Stepper(load_model(name)).step(request)
    assert np.linalg.norm(result.dp - exact) < limit * np.linalg.norm(exact)


@pytest.mark.parametrize("pair", [(32, 32), (32, 52), (52, 52)])
def test_the_repulsion_in_gete_goes_on_rising_inside_the_closest_approach(pair):
    trajectory = read_dataset(DATA / "gete-quenched").trajectories[0]
    atoms = Atoms(trajectory.numbers, trajectory.positions[0], cell=trajectory.cell, pbc=True)
    wanted = np.outer(atoms.numbers == pair[0], atoms.numbers == pair[1]) & ~np.eye(64, dtype=bool)
    distances = np.where(wanted, atoms.get_all_distances(mic=True), np.inf)
    first, second = np.unravel_index(distances.argmin(), distances.shape)
    action, energies = read_model(shipped_models()["gete-sevennet-30fs"]).networks.action, []
    for distance in (2.4, 2.3, 2.2, 2.1, 2.0):
        atoms.set_distance(first, second, distance, mic=True)
        kinds = (atoms.numbers == 52).astype(int)
        graph = build_graph(kinds, 2, atoms.cell.array, atoms.positions, 6.4, torch.float32)
        energies.append(float(action.energies(graph, torch.zeros(3, 64)).sum()))
    assert (np.diff(energies) > 0).all() and energies[-1] - energies[0] > 2
