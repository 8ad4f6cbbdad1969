"""Aluminium on EMT, for which a model is shipped."""

import numpy as np
from ase import units
from ase.build import bulk
from ase.calculators.emt import EMT

MODEL, STEP = "al-emt-30fs", 30 * units.fs


class CountingEMT(EMT):
    calls = 0

    def calculate(self, *arguments, **options):
        self.calls += 1
        super().calculate(*arguments, **options)


def warm(atoms=None, temperature=300, lattice=4.02, seed=0):
    """By default 32 atoms of the crystal, with thermal displacements and momenta."""
    atoms = bulk("Al", a=lattice, cubic=True).repeat(2) if atoms is None else atoms
    rng, shape = np.random.default_rng(seed), (len(atoms), 3)
    atoms.positions += 0.07 * (temperature / 300) ** 0.5 * rng.normal(size=shape)
    momenta = np.sqrt(atoms.get_masses()[:, None] * units.kB * temperature) * rng.normal(size=shape)
    atoms.set_momenta(momenta - momenta.mean(axis=0))
    atoms.calc = CountingEMT()
    return atoms
