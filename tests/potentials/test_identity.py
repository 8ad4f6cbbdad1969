"""A potential is known by what it computes."""

import functools
from pathlib import Path

import numpy as np
import pytest
from ase.calculators.emt import EMT
from support.unruly import Scaled, copper

from ipi_symplectic import InputError
from ipi_symplectic.data import reference
from ipi_symplectic.data.dataset import read_dataset
from ipi_symplectic.data.generate import generate
from ipi_symplectic.data.protocol import Protocol
from ipi_symplectic.potentials.evaluator import Evaluator
from ipi_symplectic.potentials.identity import difference

BRIEF = Protocol(8.0, (300.0,), (1.0,), 0.0, 0.0, 8.0, substeps=2, repeats=1)


@pytest.mark.parametrize(
    ("factor", "noise", "differs"),
    [(1, 0, False), (1.001, 0, False), (1.01, 0, True), (1, 0.02, False), (1.3, 0.005, True)],
)
def test_a_change_is_told_from_noise(factor, noise, differs):
    for seed in range(10):
        atoms = copper(seed).repeat((2, 1, 1))
        old, new = Scaled(1, noise), Scaled(factor, noise)
        old.rng = new.rng = np.random.default_rng(seed)
        evaluate = Evaluator(atoms, new)
        miss = difference(old.get_forces(atoms), lambda x, f=evaluate: f(x)[0], atoms.positions)
        assert bool(miss) is differs


def test_generate_goes_on_by_the_labels_and_not_by_the_name(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    spec, run = "support.unruly:Scaled(factor='weights')", functools.partial(generate, [copper()])

    def kick():
        return np.diff(read_dataset("data").trajectories[0].momenta, axis=0)

    run("emt", BRIEF, Path("data"))
    first = kick()
    Path("weights").write_text("1")
    run(spec, BRIEF, Path("data"))
    assert "(1 done)" in caplog.text
    Path("weights").write_text("1.05")
    with pytest.raises(InputError, match="labels of another potential.*--force"):
        run(spec, BRIEF, Path("data"))
    with pytest.raises(InputError, match="argon"):
        run("lj", BRIEF, Path("data"), force=True)
    np.testing.assert_array_equal(kick(), first)
    run(spec, BRIEF, Path("data"), force=True)
    assert np.linalg.norm(kick()) / np.linalg.norm(first) == pytest.approx(1.05, abs=0.01)


def test_half_a_trajectory_of_another_potential_is_not_continued(tmp_path, monkeypatch):
    monkeypatch.setattr(reference, "_CHECKPOINT_SECONDS", 0.0)

    def run(calculator, steps, name):
        schedule, path = reference.Schedule(2.0, 0, steps, 1), tmp_path / name
        return reference.run_reference(copper(), calculator, 300.0, schedule, (1,), path, int)

    run(Scaled(2), 3, "half.npz")
    np.testing.assert_allclose(run(EMT(), 6, "half.npz").momenta, run(EMT(), 6, "new.npz").momenta)
