"""The runs of ``materials.py``: one large cell, by Verlet and by the learned steps."""

from dataclasses import dataclass, replace
from pathlib import Path

from materials_cells import Material

from ipi_symplectic.analysis.report import Summary, summarise
from ipi_symplectic.io.outputs import read_run
from ipi_symplectic.launch.progress import Timing
from ipi_symplectic.launch.simulation import Drivers, Dynamics, RunError, last_state, simulate

#: In fs: the time between frames, and between the audits of a learned run.
FRAME_TIME, AUDIT_TIME = 300.0, 5000.0
#: An energy costs a call of the potential. A learned run takes one after this time in fs, or after
#: this many steps if that comes first.
ENERGY_TIME, ENERGY_STEPS = 1000.0, 100
#: In long steps.
SPECTRUM_STEPS = 300
#: How often the two methods are timed in turn, and the steps of each in a turn.
TURNS, TIMED_VERLET_STEPS, TIMED_LONG_STEPS = 3, 60, 420


def steps_in(time: float, step: float) -> int:
    """Return how many steps come nearest to a time, but at least one."""
    return max(1, round(time / step))


@dataclass(frozen=True)
class Comparison:
    """The runs of one material at 300 K. All start from one state, and each resumes in its folder.

    :param timestep: the model's, in fs.
    """

    folder: Path
    material: Material
    model: Path
    timestep: float
    calculator: str

    def warm_up(self) -> None:
        """Bring the large cell to 300 K. No model has a part in this."""
        step = self.material.verlet
        steps = steps_in(1000 * self.material.warm_up, step)
        dynamics = Dynamics(step, steps, "nvt", None, thermostat="langevin", stride=100)
        drivers = Drivers(None, self.calculator)
        simulate(self.folder / "start", self.material.large, dynamics, drivers, "warm-up")

    def judge(self, lengths: dict[str, float]) -> dict[str, Summary]:
        """Run each method for its length in ps, and return what the runs that ended show."""
        runs = {method: self.dynamics(method, 1000 * length) for method, length in lengths.items()}
        for method in ("Verlet", "symplectic"):
            short = self.dynamics(method, SPECTRUM_STEPS * self.timestep)
            stride = int(self.timestep / short.timestep) or 1
            runs[f"{method}-spectrum"] = replace(short, trajectory_stride=stride, momenta=True)
        found = {}
        for name, dynamics in runs.items():
            try:
                self.run(name, dynamics)
            except RunError as error:
                if dynamics.symplectic is None:
                    raise
                print(f"{name} stopped early: {error}")  # A run that blows up is a result too.
            else:
                found[name] = read_run(self.folder / name)
        # Runs that are summarised together get the lags of the shortest for their diffusion.
        pair = {name: found.pop(name) for name in ("Verlet", "symplectic") if name in found}
        return summarise(pair) | summarise(found, structure=False)

    def speeds(self) -> list[float]:
        """Return the symplectic step's simulated time per second over Verlet's, for each turn.

        The methods take turns, so that a change in the machine's load is felt by both.
        """

        def rate(method: str, steps: int, turn: int) -> float:
            dynamics = replace(self.dynamics(method, 0.0), steps=steps)
            return dynamics.timestep / self.run(f"speed/{method}-{turn}", dynamics).seconds_per_step

        return [
            rate("symplectic", TIMED_LONG_STEPS, turn) / rate("Verlet", TIMED_VERLET_STEPS, turn)
            for turn in range(TURNS)
        ]

    def dynamics(self, method: str, time: float) -> Dynamics:
        """Return a run of a time in fs. No stride depends on that, so it can be extended."""
        step = self.material.verlet if method == "Verlet" else self.timestep
        frames = steps_in(FRAME_TIME, step)
        verlet = Dynamics(step, steps_in(time, step), "nvt", None, trajectory_stride=frames)
        if method == "Verlet":
            return verlet
        block = {"iterations": 0} if method == "direct" else {"audit": steps_in(AUDIT_TIME, step)}
        energies = min(ENERGY_STEPS, steps_in(ENERGY_TIME, step))
        return replace(verlet, symplectic=block, energy_stride=energies)

    def run(self, name: str, dynamics: Dynamics) -> Timing:
        """Run from the end of the warm-up."""
        drivers = Drivers(None if dynamics.symplectic is None else str(self.model), self.calculator)
        start = last_state(self.folder / "start")
        return simulate(self.folder / name, start, dynamics, drivers, name)
