"""``<forces>`` as the true potential of audits and fallbacks."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from ipi.engine.forcefields import FFSocket, ForceField
from ipi.utils.depend import dstrip
from ipi.utils.softexit import softexit

from ipi_symplectic.io.ipi_units import ANGSTROM, ELECTRONVOLT
from ipi_symplectic.monitor.audit import Potential, Term
from ipi_symplectic.motion.watch import has_client
from ipi_symplectic.step import StepRequest

#: Between looks at whether i-PI is ending. An answer ends the wait at once.
_EXIT_CHECK_SECONDS = 0.05
#: The first audit waits this long for a client that has been waiting for i-PI.
_CONNECTING_SECONDS = 0.5


class ForcesPotential(Potential):
    """Evaluates a copy of the system, so that the run's atoms and cached forces stay untouched.

    The copy has one bead.
    """

    name = "<forces>"
    advice = "belongs in <bias>"

    def __init__(self, motion: Any) -> None:
        self._motion = motion
        self._active = [k for k, force in enumerate(motion.forces.mforces) if force.weight != 0]
        forces = [motion.forces.mforces[k] for k in self._active]
        self._terms = [Term(force.name or force.ffield, float(force.weight)) for force in forces]
        fields = [field for force in forces for field in _with_inner(force.ff)]
        self._generators = [field.prng for field in fields if hasattr(field, "prng")]
        self._sockets = [field.socket for field in fields if isinstance(field, FFSocket)]
        self._copy: Any = None
        self._patience = _CONNECTING_SECONDS

    @property
    def terms(self) -> list[Term]:
        return self._terms

    def is_present(self) -> bool:
        end, self._patience = time.monotonic() + self._patience, 0.0
        while not (present := all(map(has_client, self._sockets))) and time.monotonic() < end:
            time.sleep(_EXIT_CHECK_SECONDS)
        return present

    def evaluate(
        self, request: StepRequest, positions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        copy = self._copy = self._copy or self._new_copy()
        copy.cell.h = dstrip(self._motion.cell.h)
        copy.beads.q = positions.reshape(1, -1) * ANGSTROM
        states = [generator.state for generator in self._generators]  # as of <ffrotations>
        copy.queue()
        for generator, state in zip(self._generators, states, strict=True):
            generator.state = state
        components = [copy.mforces[k] for k in self._active]
        for component in components:
            self._await(component)
        forces = np.array([c.weight * dstrip(c.f) for c in components]).reshape(
            -1, *positions.shape
        )
        # i-PI keeps the upper triangle, and a client that has no virial sends zeros.
        upper = dstrip(copy.vir)
        virial = upper + np.triu(upper, 1).T if upper.any() else np.full((3, 3), np.nan)
        return forces * (ANGSTROM / ELECTRONVOLT), virial / ELECTRONVOLT

    def _new_copy(self) -> Any:
        motion = self._motion
        copy = motion.forces.clone(motion.beads.clone(nbeads=1), motion.cell.clone())
        # With matching="lock", a client serves only the requests of the id that it began with.
        for ours, theirs in zip(copy.mforces, motion.forces.mforces, strict=True):
            ours._forces[0].uid = theirs._forces[0].uid
        return copy

    def _await(self, component: Any) -> None:
        """Return when a term's forces are there, or when i-PI is ending."""
        job = component._forces[0].request
        while job["status"] in ("Queued", "Running") and not softexit.triggered:
            if not component.ff.threaded:
                component.ff.poll()  # An <ffdirect> holds a short batch back until it is asked.
            job._event_done.wait(_EXIT_CHECK_SECONDS)


def _with_inner(forcefield: Any) -> Iterator[Any]:
    """Yield a forcefield and those that it wraps, as a committee and ``<ffrotations>`` do."""
    yield forcefield
    for inner in [*getattr(forcefield, "fflist", ()), getattr(forcefield, "ff", None)]:
        if isinstance(inner, ForceField):
            yield from _with_inner(inner)
