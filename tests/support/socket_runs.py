"""Inputs whose steps come from a socket, and a check of the trajectories that they give."""

import re
import socket

import numpy as np
from support import ipi_inputs, springs
from support.processes import wait_until

from ipi_symplectic import SolverSettings, StepRequest
from ipi_symplectic.io.frames import complete_frames

TRAJECTORIES = """
    <trajectory filename='q' cell_units='angstrom' flush='1'>positions{angstrom}</trajectory>
    <trajectory filename='p' cell_units='angstrom' flush='1'>momenta{ase}</trajectory>"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def tcp_socket(name, port, extra=""):
    where = f"<address>127.0.0.1</address><port>{port}</port>"
    return f"<ffsocket name='{name}' mode='inet'>{where}{extra}</ffsocket>"


def crystal(atoms=4, seed=0):
    displaced = springs.crystal(atoms)
    displaced.rattle(0.05, seed=seed)
    return displaced


def learned(options="<tolerance>1e-5</tolerance>", timestep=30, audits=ipi_inputs.UNAUDITED):
    options += audits
    return ipi_inputs.motion(options=options, source="forcefield='stepper'", timestep=timestep)


def replicas(structures, stepper=None, steps=10, motion=None):
    """Systems r0, r1, ... in NVE, with every frame written and no call to a potential."""
    systems = "".join(
        ipi_inputs.system(motion or learned(), atoms, prefix=f"r{k}")
        for k, atoms in enumerate(structures)
    )
    forcefields = (stepper or ipi_inputs.socket()) + ipi_inputs.potential()
    return ipi_inputs.simulation(
        systems, forcefields, steps, properties=("step",), outputs=TRAJECTORIES
    )


def steps_written(folder):
    path = folder / "r0_run.p_0.xyz"
    return path.read_text().count("Step:") - 1 if path.exists() else -1


def wait_for_more_steps(folder, ipi, count=5):
    target = max(steps_written(folder), 0) + count
    wait_until(lambda: steps_written(folder) >= target or not ipi.running, lambda: ipi.output)
    assert ipi.running, ipi.output


def restart_step(folder):
    match = re.search(r"<step>\s*(\d+)", (folder / "RESTART").read_text())
    return int(match[1]) if match else 0


def answered(driver):
    return int(re.search(r"requests answered: (\d+)", driver.finish())[1])


def assert_each_frame_follows(folder, stepper, systems):
    """Each frame must be one step, taken here, after the one before; return the number of steps."""
    for k in range(systems):
        frames, others = (list(complete_frames(folder / f"r{k}_run.{x}_0.xyz")) for x in "qp")
        assert [frame.info["step"] for frame in frames] == list(range(len(frames)))
        q = np.array([frame.positions for frame in frames])
        p = np.array([frame.get_momenta() for frame in others])
        atoms, settings = frames[0], SolverSettings(tolerance=1e-5)
        results = stepper.step_batch(
            [
                StepRequest(atoms.numbers, atoms.get_masses(), atoms.cell.array, *x, 30.0, settings)
                for x in zip(q[:-1], p[:-1], strict=True)
            ]
        )
        assert np.abs(np.diff(q, axis=0)).max(axis=(1, 2)).min() > 0.01
        for values, changes in ((q, [r.dq for r in results]), (p, [r.dp for r in results])):
            np.testing.assert_allclose(np.diff(values, axis=0), changes, rtol=0, atol=1e-3)
    return len(frames) - 1
