"""What i-PI leaves when its model lacks a state: that state, and one to go back to."""

import math
import os
import shlex
from pathlib import Path
from typing import Any

from ipi.engine.smotion import Smotion
from ipi.inputs.simulation import InputSimulation

from ipi_symplectic.io.mends import MendFiles, Setback, failed_state, state_options
from ipi_symplectic.monitor.novelty import LASTING_STEPS
from ipi_symplectic.monitor.supervisor import Lapse
from ipi_symplectic.motion.log import open_streams
from ipi_symplectic.motion.refusals import members


class _Mark:
    """A checkpoint in memory, with the lengths that the outputs had then."""

    def __init__(self) -> None:
        self.status, self.step = InputSimulation(), 0
        self.lengths: dict[str, int] = {}

    def take(self, simulation: Any, step: int) -> None:
        self.status.store(simulation)
        self.status.step.store(step)
        self.step, self.lengths = step, {}
        for stream in open_streams(simulation):
            stream.flush()
            self.lengths[stream.name] = os.fstat(stream.fileno()).st_size


class Vouched:
    """Keeps the last state of a simulation that its checks have had the time to judge.

    It looks whenever i-PI stores a state for RESTART, since all outputs then match that state.
    """

    def __init__(self, simulation: Any, motions: list[Any]) -> None:
        self._simulation, self._motions = simulation, motions
        self._kept, self._candidate, self._has_begun = _Mark(), _Mark(), False
        repeat = min(motion.options.repeat for motion in motions)
        # A defect takes this long to show, and then to last.
        self._lag = math.ceil(2 * LASTING_STEPS / repeat)
        # PLUMED and replica exchange write files of their own, which cannot be taken back.
        self._irreversible = any(system.ensemble.bcomp for system in simulation.syslist) or any(
            type(member) is not Smotion for member in members(simulation.smotion)
        )
        self._store, simulation.chk.store = simulation.chk.store, self._look

    def setback(self, lapse: Lapse, origin: str) -> Setback:
        """Return all that ``run`` needs to mend the model, and to go on from the kept state."""
        kept, text = self._kept, self._kept.status.write(name="simulation")
        return Setback(
            step=lapse.step,
            cause=lapse.gist,
            origin=origin,
            states=state_options(lapse),
            resumed=kept.step,
            checkpoint=text,
            lengths=kept.lengths,
            repeat=lapse.request.repeat,
        )

    def _look(self) -> None:
        self._store()
        simulation, is_first, self._has_begun = self._simulation, not self._has_begun, True
        step = simulation.step + (0 if is_first else 1)
        if is_first or self._irreversible:
            self._kept.take(simulation, step)
            self._candidate.step = -self._lag
            return
        trusted = min(motion.supervisor.trusted_step for motion in self._motions)
        if trusted >= self._candidate.step + self._lag:
            if self._candidate.step > self._kept.step:
                self._kept, self._candidate = self._candidate, self._kept
            self._candidate.take(simulation, step)


def leave_setback(simulation: Any, lapse: Lapse, origin: str, vouched: Vouched | None) -> str:
    """Write the state that has failed, and return how to go on.

    :param vouched: if ``run`` is to mend the model.
    """
    files = MendFiles(Path(simulation.outtemplate.prefix or "i-pi"))
    files.write_failure(failed_state(lapse))
    if vouched is not None:
        files.write_setback(vouched.setback(lapse, origin))
    words = [str(files.failure), *shlex.split(origin), *state_options(lapse)]
    command = shlex.join(["i-pi-symplectic", "mend", *words, "-o", str(files.next_model())])
    return f"Mend the model with `{command}`, and go on from RESTART with the new one"
