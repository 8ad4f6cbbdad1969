"""Worker processes: their folders, their threads, and a calculator that ends one."""

import functools
import os
from pathlib import Path

import numpy as np
import pytest
from ase.calculators.emt import EMT
from support.unruly import copper, forces_of

from ipi_symplectic import InputError
from ipi_symplectic.potentials.pool import CallCounter, Pool


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OMP_NUM_THREADS", "4")
    Path("factor.txt").write_text("2")


def run(calculator, workers=2):
    """Return the threads of each worker, once their forces are seen to be twice EMT's."""
    spec, counter = f"support.unruly:{calculator}", CallCounter(Path("calls"))
    with Pool(spec, "cpu", workers, counter, trial=copper(), threads=4) as pool:
        found = pool.run([functools.partial(forces_of, copper(k)) for k in range(6)], lambda: None)
    for seed, (forces, _, _) in enumerate(found):
        np.testing.assert_allclose(forces, 2 * EMT().get_forces(copper(seed)), atol=1e-9)
    assert not counter.failures and not list(Path().glob(".*"))
    assert os.environ["OMP_NUM_THREADS"] == "4"
    return list({pid: threads for _, pid, threads in found}.values())


@pytest.mark.parametrize("folder", [".", "scratch"])
def test_each_worker_has_its_own_files_and_its_share_of_the_threads(folder, caplog):
    Path(folder).mkdir(exist_ok=True)
    Path(folder, "out.npy").write_text("from an earlier run")
    assert run(f"ThroughFiles(folder={folder!r})") == ["2", "2"]
    assert "its own folder" in caplog.text


def test_files_that_cannot_be_kept_apart_leave_one_worker(tmp_path, caplog):
    assert run(f"ThroughFiles(folder={str(tmp_path)!r})") == ["4"]
    assert "wherever it works, so --jobs is 1" in caplog.text


def test_a_gpu_gets_one_copy(caplog):
    assert run("Scaled(factor=2, device='cuda')") == ["4"]
    assert "runs on a GPU" in caplog.text


def test_a_calculator_that_ends_its_process_is_an_error():
    with pytest.raises(InputError, match="the calculator made its process exit with status 0"):
        run("Exits(at_once=True)", workers=1)
