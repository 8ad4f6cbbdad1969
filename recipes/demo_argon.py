"""Write argon.extxyz, the liquid from which ``i-pi-symplectic demo argon`` starts."""

import tempfile

from ase.build import bulk

from ipi_symplectic.launch.simulation import Drivers, Dynamics, last_state, simulate

DENSITY = 0.0213

if __name__ == "__main__":
    atoms = bulk("Ar", a=(4 / DENSITY) ** (1 / 3), cubic=True).repeat(4)
    for temperature, steps in ((250.0, 400), (94.0, 800)):
        dynamics = Dynamics(12.0, steps, "nvt", symplectic=None, temperature=temperature)
        with tempfile.TemporaryDirectory() as folder:
            simulate(folder, atoms, dynamics, Drivers(calculator="lj"), f"{temperature:g} K")
            atoms = last_state(folder)
    atoms.wrap()
    atoms.write("argon.extxyz", columns=["symbols", "positions"], write_info=False)
