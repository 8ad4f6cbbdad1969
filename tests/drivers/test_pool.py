"""Steps through i-PI's own pool of drivers, checked against a stepper in this process."""

import signal
import sys
from pathlib import Path

import pytest
from ase.build import bulk
from support import ipi_inputs
from support.leapfrog import start_driver
from support.processes import script
from support.socket_runs import (
    answered,
    assert_each_frame_follows,
    crystal,
    free_port,
    learned,
    replicas,
    restart_step,
    tcp_socket,
    wait_for_more_steps,
)

from ipi_symplectic import Stepper, load_model

pytestmark = pytest.mark.slow
#: It waits before it reads the body of each request.
PAUSING_DRIVER = """
import sys, time
from ipi_symplectic.cli.driver import main
from ipi_symplectic.drivers.connection import Connection
read_floats = Connection.read_floats
Connection.read_floats = lambda *arguments: time.sleep(0.3) or read_floats(*arguments)
sys.exit(main(sys.argv[1:]))
"""


def test_tcp_batches_of_unequal_systems_and_a_driver_that_came_first(processes, model, stepper):
    port = free_port()
    options = ["-a", "127.0.0.1", "-p", port, "--model", model, "-v", "--threads", "1"]
    driver = processes.start(*script("i-pi-driver-symplectic"), *options)
    driver.wait_for("waiting for i-PI")
    socket = tcp_socket("stepper", port, "<batch_size>3</batch_size>")
    processes.ipi(replicas([crystal(4), crystal(8), crystal(4, 1)], socket)).finish()
    assert driver.finish().count("batch of 3:") == driver.output.count("batch of") == 10
    assert assert_each_frame_follows(processes.folder, stepper, 3) == 10


def test_shared_memory_skips_the_copies_that_fill_a_batch(processes, model, stepper):
    socket = ipi_inputs.socket(extra="<batch_size>3</batch_size>").replace("'unix'", "'shm'")
    ipi = processes.ipi(replicas([crystal(8), crystal(4)], socket))
    driver = processes.driver("stepper", "--shm", "--model", model, "-v")
    ipi.finish()
    assert answered(driver) == 20
    assert driver.output.count("batch of 2:") == 10
    assert "leaked" not in driver.output
    assert not list(Path("/dev/shm").glob(f"ipi_shm_{ipi.pid}_*"))
    assert assert_each_frame_follows(processes.folder, stepper, 2) == 10


def test_replicas_spread_and_no_step_is_lost_with_a_driver(processes, model, stepper):
    folder = processes.folder
    socket = ipi_inputs.socket(extra="<timeout>4</timeout>")
    stalled, killed, last = (processes.driver("stepper", "--model", model, "-v") for _ in range(3))
    for driver in (stalled, killed, last):
        driver.wait_for("waiting for i-PI")
    ipi = processes.ipi(replicas([crystal(seed=k) for k in range(3)], socket, steps=10**6))
    for driver in (stalled, killed, last):
        driver.wait_for("batch of 1:", count=3)

    killed.signal(signal.SIGKILL)
    wait_for_more_steps(folder, ipi)
    stalled.signal(signal.SIGSTOP)
    wait_for_more_steps(folder, ipi)
    stalled.signal(signal.SIGCONT)
    assert answered(stalled) >= 3  # It finds that it was dropped, and its late answer is unused.
    wait_for_more_steps(folder, ipi)

    (folder / "EXIT").touch()
    ipi.finish()
    steps = assert_each_frame_follows(folder, stepper, 3)
    assert steps == restart_step(folder) >= 15
    assert answered(last) > steps


def test_a_single_system_outlives_a_stalled_and_a_killed_driver(processes, model, stepper):
    """Its requests take the shortcut past i-PI's queue while there is one driver."""
    folder, socket = processes.folder, ipi_inputs.socket(extra="<timeout>2</timeout>")
    ipi = processes.ipi(replicas([crystal()], socket, steps=10**6))
    for fault in (signal.SIGSTOP, signal.SIGKILL, None):
        driver = processes.driver("stepper", "--model", model)
        driver.wait_for("connected")
        wait_for_more_steps(folder, ipi)
        if fault:
            driver.signal(fault)
    (folder / "EXIT").touch()
    ipi.finish()
    assert assert_each_frame_follows(folder, stepper, 1) == restart_step(folder) >= 15
    assert answered(driver) >= 4


def test_requests_that_outgrow_the_sockets_buffer_outlast_a_drivers_pauses(processes):
    """i-PI would give a whole message 0.1 s."""
    atoms = bulk("Al", a=4.02, cubic=True).repeat(12)
    ipi = processes.ipi(replicas([atoms], steps=6, motion=learned("")))
    options = ["-u", "-a", "stepper", "-S", processes.prefix, "--model", "al-emt-30fs-explicit"]
    driver = processes.start(sys.executable, "-c", PAUSING_DRIVER, *options, "--device=cpu")
    assert "Timeout" not in ipi.finish() and answered(driver) == 6
    stepper = Stepper(load_model("al-emt-30fs-explicit", device="cpu"))
    assert assert_each_frame_follows(processes.folder, stepper, 1) == 6


def test_one_message_at_a_time_and_an_ipi_that_is_killed(processes, model):
    socket = ipi_inputs.socket(extra="<consolidate_messages>false</consolidate_messages>")
    ipi = processes.ipi(replicas([crystal()], socket, steps=10**6))
    driver = processes.driver("stepper", "--model", model)
    wait_for_more_steps(processes.folder, ipi)
    ipi.signal(signal.SIGKILL)
    assert answered(driver) >= 5


def test_a_driver_killed_with_an_unread_batch_is_replaced(processes, model, stepper):
    """Unread bytes make the kernel reset the connection, which i-PI by itself does not survive."""
    folder = processes.folder
    socket = ipi_inputs.socket(extra="<batch_size>2</batch_size>").replace("'unix'", "'shm'")
    ipi = processes.ipi(replicas([crystal(), crystal(8)], socket, steps=10**6))
    first = processes.driver("stepper", "--shm", "--model", model)
    wait_for_more_steps(folder, ipi)
    first.signal(signal.SIGSTOP)
    second = processes.driver("stepper", "--shm", "--model", model)
    second.wait_for("connected")
    first.signal(signal.SIGKILL)
    wait_for_more_steps(folder, ipi)
    (folder / "EXIT").touch()
    ipi.finish()
    assert assert_each_frame_follows(folder, stepper, 2) == restart_step(folder) >= 10
    assert answered(second) >= 8
    assert not list(Path("/dev/shm").glob(f"ipi_shm_{ipi.pid}_*"))


def test_one_system_of_two_audits_its_repeated_steps(processes):
    motion = learned("<repeat>3</repeat>", timestep=9)
    text = replicas([crystal(), crystal(seed=1)], motion=motion, steps=2)
    ipi = processes.ipi(text.replace("<audit>0", "<audit>1", 1))
    driver = start_driver(processes)
    assert "summary: 0 of 2 audits" in ipi.finish()
    assert answered(driver) == 2 * 2 + 2 * 3
