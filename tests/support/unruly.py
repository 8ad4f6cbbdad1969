"""Calculators with the habits of real ones. Worker processes load them by name."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from ase.build import bulk
from ase.calculators.calculator import CalculationFailed
from ase.calculators.emt import EMT


def copper(seed=0):
    atoms = bulk("Cu", cubic=True)
    atoms.rattle(0.05, seed=seed)
    return atoms


class Scaled(EMT):
    """EMT's forces times a factor, which may be in a file, with noise in eV/Å."""

    def __init__(self, factor=1.0, noise=0.0, device="cpu"):
        super().__init__()
        self.factor = float(Path(factor).read_text()) if isinstance(factor, str) else factor
        self.noise, self.rng = noise, np.random.default_rng([os.getpid(), id(self)])

    def calculate(self, *arguments):
        super().calculate(*arguments)
        forces = self.results["forces"]
        self.results["forces"] = self.factor * forces + self.rng.normal(0, self.noise, forces.shape)


class Flaky(EMT):
    """Fails in the calls of these numbers, by an exception or by NaN in one of its results."""

    def __init__(self, calls, nan=None):
        super().__init__()
        self.bad, self.nan, self.calls = calls, nan, 0

    def calculate(self, *arguments):
        self.calls += 1
        if self.calls in self.bad and self.nan is None:
            raise CalculationFailed("the SCF did not converge")
        super().calculate(*arguments)
        if self.calls in self.bad:
            self.results[self.nan] = self.results[self.nan] * np.nan


class ThroughFiles(Scaled):
    """Has a program copy its forces from one file to another, and reads its factor from a third."""

    def __init__(self, folder="."):
        super().__init__("factor.txt")
        self.folder = folder

    def calculate(self, *arguments):
        super().calculate(*arguments)
        np.save(Path(self.folder, "in.npy"), self.results["forces"])
        time.sleep(0.05)
        subprocess.run(["cp", "in.npy", "out.npy"], cwd=self.folder, check=True)
        self.results["forces"] = np.load(Path(self.folder, "out.npy"))


class Exits(EMT):
    def __init__(self, at_once=False):
        super().__init__()
        self.leave = os._exit if at_once else sys.exit

    def calculate(self, *arguments):
        self.leave(0)


def forces_of(atoms, guard, on_call):
    """A job that also tells where it ran, and with how many threads."""
    from ipi_symplectic.potentials.evaluator import Evaluator

    time.sleep(0.1)
    forces, _ = Evaluator(atoms, guard, on_call)(atoms.positions)
    return forces, os.getpid(), os.environ["OMP_NUM_THREADS"]
