"""Adding to a data set: kills, damage, several writers, and sets of version 1."""

import dataclasses
import errno
import fcntl
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from ipi_symplectic import InputError
from ipi_symplectic.data.dataset import RECORDS, DatasetWriter, Trajectory, read_dataset


def step(seed):
    positions, momenta = np.random.default_rng(seed).normal(size=(2, 3, 4, 3))
    impulse = np.full((3, 3, 3), float(seed))
    system = np.full(4, 13), np.full(4, 27.0), np.eye(3), 5.0
    return Trajectory(*system, positions, momenta, impulse, energy=-14.5 + seed)


def seeds(folder):
    return [int(t.impulse[0, 0, 0]) for t in read_dataset(folder).trajectories]


def test_many_steps_are_two_files_and_read_back_the_same(tmp_path):
    writer = DatasetWriter(tmp_path, 10.0, {"calculator": "emt"})
    for seed in reversed(range(300)):
        writer.append(step(seed), str(seed))
    writer.append(dataclasses.replace(step(0), impulse=None, energy=None))
    stored = read_dataset(tmp_path)
    assert len(list(tmp_path.iterdir())) == 2 and stored.origin == {"calculator": "emt"}
    assert stored.trajectories[-1].impulse is None and stored.trajectories[-1].energy is None
    for name, value in vars(step(123)).items():
        if name != "attributes":
            np.testing.assert_allclose(getattr(stored.trajectories[123], name), value, rtol=1e-6)


def test_a_kill_at_any_byte_costs_only_the_last_trajectory(tmp_path):
    writer, path = DatasetWriter(tmp_path, 10.0, {}), tmp_path / RECORDS
    writer.append(step(1), "1")
    first = path.stat().st_size
    writer.append(step(2), "2")
    whole = path.read_bytes()
    for cut in [*range(first, first + 30), *range(first + 30, len(whole), 97)]:
        path.write_bytes(whole[:cut])
        assert seeds(tmp_path) == [1]
        again = DatasetWriter(tmp_path, 10.0, {})
        assert not again.append(step(9), "1") and again.append(step(2), "2")
        assert path.read_bytes() == whole


def test_damage_costs_only_its_own_trajectory_and_is_reported(tmp_path, caplog):
    writer, path = DatasetWriter(tmp_path, 10.0, {}), tmp_path / RECORDS
    for seed in range(3):
        writer.append(step(seed), str(seed))
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    assert seeds(tmp_path) == [0, 2] and "damaged record" in caplog.text
    assert DatasetWriter(tmp_path, 10.0, {}).keys() == {"0", "2"}


def test_writers_share_a_set_and_each_key_is_stored_once(tmp_path):
    def add(writer):
        return sum(writer.append(step(seed), str(seed)) for seed in range(50))

    with ThreadPoolExecutor(3) as pool:
        assert sum(pool.map(add, [DatasetWriter(tmp_path, 10.0, {}) for _ in range(3)])) == 50
    assert seeds(tmp_path) == list(range(50))


def test_a_set_of_version_1_is_added_to_at_its_own_time_step(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "released/e3f9dc4/data", tmp_path / "data")
    with pytest.raises(InputError, match="for steps of 20 fs, not 10"):
        DatasetWriter(folder, 10.0, {})
    DatasetWriter(folder, 20.0, {}).append(step(0))
    stored = read_dataset(folder)
    assert len(stored.trajectories) == 7 and stored.origin["calculator"] == "emt"


def refuse(*_):
    raise OSError(errno.ENOLCK, "No locks available")


@pytest.mark.parametrize("flock", [refuse, lambda *_: None], ids=["refused", "granted to all"])
def test_nothing_is_lost_without_locks(tmp_path, monkeypatch, flock):
    DatasetWriter(tmp_path, 10.0, {}).append(step(0), "0")
    monkeypatch.setattr(fcntl, "flock", flock)

    def add(first):
        writer = DatasetWriter(tmp_path, 10.0, {})
        return [writer.append(step(seed), str(seed)) for seed in range(first, 60, 3)]

    with ThreadPoolExecutor(3) as pool:
        assert sum(sum(added) for added in pool.map(add, range(3))) == 59
    assert seeds(tmp_path) == list(range(60)) and not any(add(1))
    assert len(DatasetWriter(tmp_path, 10.0, {}).keys()) == 60
