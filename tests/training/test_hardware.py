"""Where ``train`` and ``learn`` fit, and on how many threads, on a node with a GPU and 16 cores."""

from types import SimpleNamespace

import pytest
import torch
from ase.build import bulk

from ipi_symplectic.learning import loop
from ipi_symplectic.learning.options import LearnOptions
from ipi_symplectic.training import hardware


@pytest.fixture(autouse=True)
def node(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.setattr(hardware, "available_cores", lambda: 16)
    for module in (hardware, loop):
        monkeypatch.setattr(module, "gpu_count", lambda: 1)
    threads = torch.get_num_threads()
    yield
    torch.set_num_threads(threads)


@pytest.mark.parametrize(
    ("size", "asked", "atoms"), [(108, 200, 216), (32, 5000, 256), (2048, 200, 2048)]
)
def test_a_batch_holds_from_one_to_eight_whole_structures(size, asked, atoms):
    assert hardware.atoms_in_batch([SimpleNamespace(numbers=range(size))], asked) == atoms


def test_auto_takes_the_gpu_for_large_batches_alone_and_says_so(monkeypatch):
    assert [hardware.fitting_device("auto", atoms) for atoms in (216, 2048)] == ["cpu", "cuda"]
    assert "picked cpu: a batch holds about 216 atoms" in hardware.reason_for_device("auto", 216)
    assert hardware.fitting_device("auto", 500) == "cpu"
    monkeypatch.setattr(hardware, "available_cores", lambda: 1)
    assert hardware.fitting_device("auto", 500) == "cuda"
    monkeypatch.setattr(hardware, "gpu_count", lambda: 0)
    assert hardware.fitting_device("auto", 2048) == "cpu"
    assert hardware.reason_for_device("auto", 2048) is None


@pytest.mark.parametrize(("name", "atoms"), [("cuda:1", 32), ("cpu", 2048)])
def test_a_named_device_stays(name, atoms):
    assert hardware.fitting_device(name, atoms) == name
    assert hardware.reason_for_device(name, atoms) is None


@pytest.mark.parametrize(
    ("atoms", "variable", "threads"), [(108, "", 1), (216, "", 3), (10**5, "", 8), (216, "5", 5)]
)
def test_threads_follow_the_batch_unless_they_are_asked_for(monkeypatch, atoms, variable, threads):
    monkeypatch.setenv("OMP_NUM_THREADS", variable)
    hardware.use_fitting_threads(atoms)
    assert torch.get_num_threads() == threads


def test_learn_leaves_the_gpu_to_the_potential(monkeypatch, tmp_path, caplog):
    def open_pool(task, options, *_):
        raise InterruptedError(options.device)

    monkeypatch.setattr(loop, "_open_pool", open_pool)
    with pytest.raises(InterruptedError, match="auto"):
        loop.learn([bulk("Al")], "emt", tmp_path / "m.safetensors", LearnOptions((300.0,)))
    assert "--device auto picked cpu for the model" in caplog.text
    assert loop._device_of_models("auto").type == "cpu" and torch.get_num_threads() == 1
