"""Calls that fail, and calculators that change the process around them."""

import os
import threading
from pathlib import Path

import numpy as np
import pytest
import torch
from ase import units
from ase.calculators.emt import EMT
from support.unruly import Exits, Flaky, ThroughFiles, copper

from ipi_symplectic import InputError
from ipi_symplectic.drivers.forces import Forces
from ipi_symplectic.potentials.evaluator import BadState, Evaluator
from ipi_symplectic.potentials.footprint import Turns
from ipi_symplectic.potentials.guard import Guard


def evaluated(calculator):
    return Evaluator(copper(), Guard(calculator))(copper().positions)


@pytest.mark.parametrize("nan", [None, "forces"])
@pytest.mark.parametrize("calls", [[1], [1, 2], [1, 2, 3]])
def test_a_failed_call_is_repeated_and_told(calls, nan, caplog):
    atoms = copper()
    forces, virial = evaluated(Flaky(calls, nan))
    np.testing.assert_allclose(forces, EMT().get_forces(atoms), atol=1e-3)
    atoms.calc = EMT()
    np.testing.assert_allclose(
        virial, -atoms.get_stress(voigt=False) * atoms.cell.volume, atol=1e-3
    )
    first = caplog.messages[0]
    assert "failed in 1 of its calls" in first and ("NaN" if nan else "SCF") in first


def test_a_state_that_always_fails_is_given_up_with_advice_that_fits_every_command():
    with pytest.raises(BadState, match="failed on Cu4: it returned NaN forces") as error:
        evaluated(Flaky(range(99), "forces"))
    assert "--" not in str(error.value)


class NoStress(EMT):
    def get_stress(self, atoms):
        raise RuntimeError("this functional has no stress")


@pytest.mark.parametrize(
    ("calculator", "words"),
    [(Flaky(range(99), "stress"), "stress of NaN"), (NoStress(), "no more stress")],
)
def test_a_bad_stress_is_named_and_costs_no_forces(calculator, words, caplog):
    forces, virial = evaluated(calculator)
    np.testing.assert_allclose(forces, EMT().get_forces(copper()))
    assert np.isnan(virial).all() and words in caplog.messages[-1]


def test_an_exit_is_an_error():
    with pytest.raises(InputError, match="the calculator tried to exit"):
        evaluated(Exits())


def state():
    own = torch.get_default_dtype(), torch.is_grad_enabled(), torch.get_num_threads()
    return Path.cwd(), np.geterr()["under"], *own


class Meddler(EMT):
    def __init__(self):
        super().__init__()
        os.chdir("elsewhere")
        np.seterr(under="warn")
        torch.set_default_dtype(torch.float64)
        torch.set_num_threads(torch.get_num_threads() + 1)
        self.wanted = state()

    def calculate(self, *arguments):
        assert state() == self.wanted
        torch.set_grad_enabled(not torch.is_grad_enabled())
        self.wanted = state()
        super().calculate(*arguments)


def test_a_calculator_keeps_its_settings_and_we_keep_ours(tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path)
    ours, failures = state(), []
    guard = Guard(on_failure=failures.append).load(f"{__name__}:Meddler")
    for seed in range(3):
        assert state() == ours != guard.calculator.wanted
        Evaluator(copper(), guard)(copper(seed).positions)
    assert state() == ours and not failures


class ByCharge(EMT):
    def calculate(self, atoms, *arguments):
        super().calculate(atoms, *arguments)
        self.results["energy"] = atoms.info["charge"]


def test_another_charge_is_not_answered_from_the_cache():
    guard, atoms = Guard(ByCharge()), copper()
    for charge in (1, 2):
        atoms.info["charge"] = charge
        assert Evaluator(atoms, guard).energy(atoms.positions) == charge


def test_drivers_in_one_folder_take_turns_with_its_files(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    Path("factor.txt").write_text("1")
    misses = []

    def drive(seeds):
        service = Forces(Guard(ThroughFiles()), copper(), Turns())
        for atoms in map(copper, seeds):
            (answer,) = service(atoms.cell.T[None] / units.Bohr, atoms.positions[None] / units.Bohr)
            forces = answer.forces * units.Hartree / units.Bohr
            misses.append(np.abs(forces - EMT().get_forces(atoms)).max())

    drivers = [threading.Thread(target=drive, args=(range(k, k + 6),)) for k in (0, 10)]
    for driver in drivers:
        driver.start()
    for driver in drivers:
        driver.join()
    assert len(misses) == 12 and max(misses) < 1e-4
    assert all("take turns" in text for text in caplog.messages)
