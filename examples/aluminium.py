"""The paper's aluminium at 300 K and 1 bar: 108 atoms, with SevenNet-0 as the potential.

It needs `pip install sevenn`. Nearly all of its time goes to the short small-step run.
"""

from dataclasses import replace

from ase.build import bulk
from study import chosen, compare, options

from ipi_symplectic.launch.simulation import Drivers, Dynamics, last_state, simulate

MODEL = "al-sevennet-30fs"
BAR = 1e-4

if __name__ == "__main__":
    parser = options(__doc__, "aluminium", 100.0)
    parser.add_argument("--reference-ps", type=float, default=2.4, help="of 4 fs steps")
    arguments = parser.parse_args()
    learned, plain = Drivers(MODEL, "sevennet"), Drivers(calculator="sevennet")
    action = Dynamics(30.0, round(arguments.ps / 0.03), "npt", {"virial": "action"}, pressure=BAR)
    action = replace(action, stride=1, energy_stride=100, trajectory_stride=20)
    verlet = Dynamics(4.0, round(arguments.reference_ps / 0.004), "npt", None, pressure=BAR)
    verlet = replace(verlet, stride=1, trajectory_stride=10, checkpoint_stride=20)

    start = arguments.dir / "start"
    warm_up = replace(action, steps=400, thermostat="langevin", piston_tau=100.0, energies=False)
    simulate(start, bulk("Al", a=4.06, cubic=True).repeat(3), warm_up, Drivers(MODEL), "warm-up")
    atoms = last_state(start)
    runs = {"Verlet 4 fs": (verlet, plain), "action": (action, learned)}
    compare(arguments.dir, atoms, runs, arguments.only)

    # These two pay for one call of the potential in every step, so a few steps give their pace.
    runs["Verlet 1 fs"] = replace(verlet, timestep=1.0, steps=20), plain
    runs["potential"] = replace(action, symplectic={}, steps=20), learned
    for name, place in chosen(arguments.dir, runs, arguments.only).items():
        pace = simulate(place, atoms, *runs[name]).seconds_per_step
        print(f"{name}: {1000 * pace / runs[name][0].timestep:.3g} s of wall time a ps")
