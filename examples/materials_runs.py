"""The runs of ``materials.py``: one large cell, by Verlet and by the learned steps."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

from materials_cells import Material
from study import Learned, steps_in, unsolved

from ipi_symplectic import (
    Drivers,
    Dynamics,
    RunError,
    Summary,
    Timing,
    last_state,
    read_run,
    simulate,
    summarise,
)

#: In fs: the time between frames, and that of a learned run for each audited step.
FRAME_TIME, AUDIT_TIME = 300.0, 5000.0
#: An energy costs a call of the potential. A learned run takes one after this time in fs, or after
#: this many steps if that comes first.
ENERGY_TIME, ENERGY_STEPS = 1000.0, 100
#: Verlet steps take a built cell out of its perfect, or foreign, first state.
FIRST_STEPS = 400
#: In fs. The water comes from another potential, and its energy takes 15 ps to settle.
WARM_UP = 20_000.0
#: The share of the Verlet run that is left out, in which it forgets the model's warm-up.
FORGETTING = 0.1
#: In long steps.
SPECTRUM_STEPS = 150
#: How often the two methods are timed in turn, and i-PI's steps of each in a turn.
TURNS, TIMED_VERLET_STEPS, TIMED_LONG_STEPS = 3, 60, 420


@dataclass(frozen=True)
class Comparison:
    """The runs of one material at 300 K. All start from one state, and resume in their folders."""

    folder: Path
    material: Material
    model: Learned
    calculator: str

    def warm_up(self) -> None:
        """Bring the large cell to 300 K."""
        first = Dynamics(self.material.verlet, FIRST_STEPS, "nvt", None, thermostat="langevin")
        simulate(self.folder / "first", self.material.large, first, self.drivers(first))
        rest = self.model.dynamics(WARM_UP, thermostat="langevin", energies=False)
        simulate(self.folder / "start", last_state(self.folder / "first"), rest, self.drivers(rest))

    def run_all(self, lengths: dict[str, float]) -> list[str]:
        """Run each method for its length in ps, and return the names of the runs that ended."""
        runs = {method: self.dynamics(method, 1000 * length) for method, length in lengths.items()}
        step, frames = self.model.timestep, {"momenta": True, "trajectory_stride": 1}
        short = Dynamics(step, SPECTRUM_STEPS, "nvt", energies=False)
        runs["symplectic-spectrum"] = replace(short, **frames)
        frames["trajectory_stride"] = int(step / self.material.verlet) or 1
        runs["Verlet-spectrum"] = replace(self.dynamics("Verlet", SPECTRUM_STEPS * step), **frames)
        ended = []
        for name, dynamics in runs.items():
            try:
                self.run(name, dynamics)
                ended.append(name)
            except RunError as error:
                if dynamics.symplectic is None:
                    raise
                print(f"{name} stopped early: {error}")  # A run that blows up is a result too.
        return ended

    def judge(self, names: list[str]) -> dict[str, Summary]:
        """Return what some runs show."""
        found = {name: read_run(self.folder / name) for name in names}
        skip = FORGETTING * 1000 * found["Verlet"].columns["time"][-1]
        found["Verlet"] = read_run(self.folder / "Verlet", skip)
        # Runs that are summarised together get the lags of the shortest for their diffusion.
        pair = {name: found.pop(name) for name in ("Verlet", "symplectic") if name in found}
        return summarise(pair) | summarise(found, structure=False)

    def speeds(self) -> list[float]:
        """Return the symplectic step's simulated time per second over Verlet's, for each turn.

        The methods take turns, so that a change in the machine's load is felt by both.
        """

        def rate(method: str, time: float, turn: int) -> float:
            dynamics = self.dynamics(method, time)
            return dynamics.timestep / self.run(f"speed/{method}-{turn}", dynamics).seconds_per_step

        long_step = self.model.repeat * self.model.timestep
        times = TIMED_LONG_STEPS * long_step, TIMED_VERLET_STEPS * self.material.verlet
        return [
            rate("symplectic", times[0], turn) / rate("Verlet", times[1], turn)
            for turn in range(TURNS)
        ]

    def minutes(self) -> float:
        """Return the wall time of all the runs so far, with their start-up."""
        timings = [json.loads(path.read_text()) for path in self.folder.rglob("timing.json")]
        return sum(timing["wall_time"] for timing in timings) / 60

    def dynamics(self, method: str, time: float) -> Dynamics:
        """Return a run of a time in fs. No stride depends on that, so it can be extended."""
        model, step = self.model, self.material.verlet
        if method == "Verlet":
            frames = steps_in(FRAME_TIME, step)
            return Dynamics(step, steps_in(time, step), "nvt", None, trajectory_stride=frames)
        energies = model.stride(min(ENERGY_TIME, ENERGY_STEPS * model.timestep))
        strides = {"trajectory_stride": model.stride(FRAME_TIME), "energy_stride": energies}
        dynamics = model.dynamics(time, AUDIT_TIME, **strides)
        return replace(dynamics, symplectic=unsolved(0)) if method == "direct" else dynamics

    def drivers(self, dynamics: Dynamics) -> Drivers:
        """Return those that a run needs, on one core."""
        model = None if dynamics.symplectic is None else self.model.path
        return Drivers(model, self.calculator, device="cpu", threads=1)

    def run(self, name: str, dynamics: Dynamics) -> Timing:
        """Run from the end of the warm-up."""
        start = last_state(self.folder / "start")
        return simulate(self.folder / name, start, dynamics, self.drivers(dynamics))
