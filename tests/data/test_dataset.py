"""Adding to a data set: kills, damage, several writers, and sets of earlier versions."""

import dataclasses
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from ipi_symplectic import InputError
from ipi_symplectic.data.dataset import RECORDS, DatasetWriter, Trajectory, read_added, read_dataset

RELEASED = Path(__file__).parents[1] / "released"


def step(seed):
    positions, momenta = np.random.default_rng(seed).normal(size=(2, 3, 4, 3))
    impulse = np.full((3, 3, 3), float(seed))
    system = np.full(4, 13), np.full(4, 27.0), np.eye(3), 5.0
    return Trajectory(*system, positions, momenta, impulse, energy=-14.5 + seed)


def seeds(folder):
    return [int(t.impulse[0, 0, 0]) for t in read_dataset(folder).trajectories]


def test_many_steps_read_back_the_same_and_in_the_order_of_their_keys(tmp_path):
    writer = DatasetWriter(tmp_path, 10.0, {"calculator": "emt"})
    for seed in reversed(range(300)):
        writer.append(step(seed), str(seed))
    writer.append(dataclasses.replace(step(0), impulse=None, energy=None))
    stored = read_dataset(tmp_path)
    assert len(list(tmp_path.iterdir())) == 302 and stored.origin == {"calculator": "emt"}
    assert stored.trajectories[-1].impulse is None and stored.trajectories[-1].energy is None
    for name, value in vars(step(123)).items():
        if name != "attributes":
            np.testing.assert_allclose(getattr(stored.trajectories[123], name), value, rtol=1e-6)


def test_a_kill_while_writing_costs_only_that_trajectory(tmp_path, monkeypatch):
    writer = DatasetWriter(tmp_path, 10.0, {})
    writer.append(step(1), "1")
    with monkeypatch.context() as killed:
        killed.setattr(Path, "replace", lambda temporary, _: temporary.write_bytes(b"PK"))
        killed.setattr(Path, "unlink", lambda _: None)
        writer.append(step(2), "2")
    assert len(list(tmp_path.iterdir())) == 3 and seeds(tmp_path) == [1]
    again = DatasetWriter(tmp_path, 10.0, {})
    assert not again.append(step(9), "1") and again.append(step(2), "2")
    assert seeds(tmp_path) == [1, 2]


def test_damage_costs_only_its_own_trajectory_which_can_be_added_again(tmp_path, caplog):
    writer, path = DatasetWriter(tmp_path, 10.0, {}), tmp_path / "trajectory-a%2F1.npz"
    for seed in range(3):
        writer.append(step(seed), f"a/{seed}")
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="1.npz is damaged"):
        read_dataset(tmp_path)
    assert writer.keys() == {"a/0", "a/2"} and "1.npz is damaged" in caplog.text
    assert writer.append(step(1), "a/1") and seeds(tmp_path) == [0, 1, 2]


def test_writers_share_a_set_and_each_key_is_stored_once(tmp_path):
    def add(writer):
        return {seed for seed in range(50) if writer.append(step(seed), str(seed))}

    with ThreadPoolExecutor(3) as pool:
        added = list(pool.map(add, [DatasetWriter(tmp_path, 10.0, {}) for _ in range(3)]))
    assert seeds(tmp_path) == sorted(set.union(*added)) == list(range(50))
    assert len(list(tmp_path.iterdir())) == 51


def test_a_set_of_version_1_is_added_to_at_its_own_time_step(tmp_path):
    folder = shutil.copytree(RELEASED / "e3f9dc4/data", tmp_path / "data")
    with pytest.raises(InputError, match="for steps of 20 fs, not 10"):
        DatasetWriter(folder, 10.0, {})
    writer = DatasetWriter(folder, 20.0, {})
    assert writer.append(step(0)) and not writer.append(step(0), "0005")
    stored = read_dataset(folder)
    assert len(stored.trajectories) == 7 and stored.origin["calculator"] == "emt"


def test_a_set_of_version_2_is_added_to_beside_both_of_its_stores(tmp_path):
    folder = shutil.copytree(RELEASED / "76e70c2/data", tmp_path / "data")
    shutil.copy(RELEASED / "e3f9dc4/data/trajectory-0000.npz", folder / "trajectory-added-x.npz")
    before, records = dict(read_added(folder)), (folder / RECORDS).read_bytes()
    writer = DatasetWriter(folder, read_dataset(folder).timestep, {})
    assert len(before) > 2 and "x" in before
    assert not any(writer.append(step(0), key) for key in before) and writer.append(step(0), "new")
    assert len(read_dataset(folder).trajectories) == len(before) + 1
    assert (folder / RECORDS).read_bytes() == records


def test_damage_to_the_records_of_version_2_costs_only_their_own_trajectories(tmp_path, caplog):
    folder = shutil.copytree(RELEASED / "76e70c2/data", tmp_path / "data")
    count, content = len(dict(read_added(folder))), bytearray((folder / RECORDS).read_bytes())
    (folder / RECORDS).write_bytes(content[:-5])
    assert len(read_dataset(folder).trajectories) == count - 1 and not caplog.text
    content[100] ^= 1
    (folder / RECORDS).write_bytes(content)
    assert len(read_dataset(folder).trajectories) == count - 1 and "damaged record" in caplog.text
