"""The paper's liquid water: 64 q-TIP4P/f molecules at 300 K, with 0 to 8 corrections and converged.

python examples/water.py
"""

from pathlib import Path

from record import record
from study import compare, liquid, options, unsolved

from ipi_symplectic import Drivers, Dynamics, last_state, simulate

#: Like the paper's, it has no long-range term. ``recipes/build.sh water-uncharged`` makes it.
MODEL = Path(__file__).with_name("water-uncharged.safetensors")

if __name__ == "__main__":
    parser = options(__doc__, "water", 80.0)
    parser.add_argument("--corrected-ps", type=float, default=20.0, help="with fixed corrections")
    parser.add_argument("--corrections", type=int, nargs="*", default=[0, 1, 2, 4, 8])
    arguments = parser.parse_args()

    def run(timestep: float, picoseconds: float, symplectic: dict | None) -> tuple:
        every = round(20 / timestep)
        dynamics = Dynamics(
            *(timestep, round(1000 * picoseconds / timestep), "nvt", symplectic),
            thermostat_tau=10.0,
            stride=2 * every,
            trajectory_stride=2 * every,
            safe_stride=every,
        )
        return dynamics, Drivers(None if symplectic is None else MODEL, "qtip4pf")

    warm_up = Dynamics(0.5, 2000, "nvt", None, thermostat="langevin", stride=100)
    start = arguments.dir / "start"
    simulate(start, liquid("water"), warm_up, Drivers(calculator="qtip4pf"), "warm-up")
    runs = {
        "Verlet": run(0.5, arguments.ps, None),
        "converged": run(2.0, arguments.ps, {}),
    }
    for count in arguments.corrections:
        runs[f"{count} corrections"] = run(2.0, arguments.corrected_ps, unsolved(count))
    for name, rows in compare(arguments.dir, last_state(start), runs, arguments.only).items():
        record("water", name, rows)
