"""Joins the motions of a simulation to their steppers, around i-PI's own binding."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

from ipi.utils.softexit import softexit

from ipi_symplectic.motion import refusals
from ipi_symplectic.motion.dynamics import SymplecticDynamics
from ipi_symplectic.motion.local import LocalStepper
from ipi_symplectic.motion.log import warn
from ipi_symplectic.motion.options import Options
from ipi_symplectic.motion.record import property_table
from ipi_symplectic.motion.remote import RemoteStepper
from ipi_symplectic.motion.watch import watch_sockets


def bind_simulation(simulation: Any, bind: Callable[[], None]) -> None:
    """Check and connect each learned motion, and call ``bind``, which is i-PI's own.

    All that can be refused is refused before ``bind`` opens sockets and output files.
    """
    ours = [
        (system, motion)
        for system in simulation.syslist
        for motion in refusals.members(system.motion)
        if isinstance(motion, SymplecticDynamics)
    ]
    for system, motion in ours:
        refusals.check_system(simulation, system, motion)
    steppers: dict[object, LocalStepper | RemoteStepper] = {}
    for identity, (system, motion) in enumerate(ours):
        source = motion.options.source
        if source not in steppers:
            users = [user for user, other in ours if other.options.source == source]
            steppers[source] = _stepper(simulation, motion.options, users)
        label = f" [system {system.prefix or identity}]" if len(simulation.syslist) > 1 else ""
        take = partial(steppers[source].take, identity=identity)
        motion.prepare(simulation, take, label, first=identity == 0)
        for name, entry in property_table(motion.record).items():
            system.properties.property_dict.setdefault(name, entry)
    bind()
    for _, motion in ours:
        softexit.register_function(motion.sum_up)
    if ours:
        names = {motion.options.forcefield for _, motion in ours if motion.options.forcefield}
        watch_sockets(simulation.fflist.values(), names)


def _stepper(simulation: Any, options: Options, systems: list[Any]) -> LocalStepper | RemoteStepper:
    if not options.forcefield:
        return LocalStepper(options)
    socket = simulation.fflist[options.forcefield]
    if len(systems) > 1 and not simulation.threading:
        warn('with threading="false" the systems step in turn, with one driver and no batches')
    # A system with mode="multi" may take several learned steps in one of i-PI's.
    steps = Counter(systems)
    in_step = simulation.threading and len(set(steps.values())) == 1
    return RemoteStepper(
        socket,
        together=len(steps) if in_step else 1,
        alone=len(steps) == 1 or not simulation.threading,
        atoms=max(system.beads.natoms for system in systems),
    )
