"""What is wrong is said in plain words by both processes, and RESTART keeps the last good step."""

import signal

import numpy as np
import pytest
from ase.calculators.emt import EMT
from support import ipi_inputs
from support.processes import script
from support.socket_runs import (
    assert_each_frame_follows,
    crystal,
    learned,
    replicas,
    restart_step,
    wait_for_more_steps,
)

from ipi_symplectic.models.builtin.storage import read_model, write_model

pytestmark = pytest.mark.slow


def assert_both_say(words, ipi, driver, driver_status=1):
    assert (ipi.wait(), driver.wait()) == (1, driver_status), ipi.output + driver.output
    for process in (ipi, driver):
        assert words in process.output and "Traceback" not in process.output, process.output


def changed(symbol=None, mass=None):
    atoms = crystal()
    if symbol:
        atoms.symbols[1] = symbol
    if mass:
        atoms.set_masses([mass] * 4)
    return atoms


@pytest.mark.parametrize(
    "atoms, timestep, words",
    [
        (changed(), 20, "takes a time step of 30 fs, got 20 fs"),
        (changed(symbol="Cu"), 30, "does not know the element Cu"),
        (changed(mass=29), 30, "for Al, got 29 u"),
    ],
    ids=["time step", "element", "mass"],
)
def test_a_system_that_the_model_was_not_made_for(processes, model, atoms, timestep, words):
    ipi = processes.ipi(replicas([atoms], motion=learned(timestep=timestep)))
    assert_both_say(words, ipi, processes.driver("stepper", "--model", model))
    assert restart_step(processes.folder) == 0
    assert not list(processes.sockets.iterdir())


def test_a_missing_model_file(processes):
    socket = ipi_inputs.socket(extra="<batch_size>2</batch_size>").replace("'unix'", "'shm'")
    ipi = processes.ipi(replicas([crystal(), crystal(8)], socket))
    processes.wait_for_socket("stepper")
    driver = processes.driver("stepper", "--shm", "--model", "absent.safetensors")
    assert_both_say("there is no model file absent.safetensors", ipi, driver)


def test_a_damaged_model_file(processes, model):
    (processes.folder / "cut.safetensors").write_bytes(model.read_bytes()[:-100])
    ipi = processes.ipi(replicas([crystal()]))
    processes.wait_for_socket("stepper")
    assert_both_say("cut.safetensors", ipi, processes.driver("stepper", "--model=cut.safetensors"))
    assert "damaged" in ipi.output


def test_a_solve_that_fails(processes, model):
    options = "<tolerance>1e-12</tolerance><max_iterations>1</max_iterations>"
    ipi = processes.ipi(replicas([crystal()], motion=learned(options)))
    # To go on or not is i-PI's choice, so the driver itself has not failed.
    assert_both_say("did not converge", ipi, processes.driver("stepper", "--model", model), 0)


def test_nan_in_mid_run(processes, model, stepper):
    folder = processes.folder
    broken, content = folder / "broken.safetensors", read_model(model)
    for weight in content.networks.parameters():
        weight.data *= 1e30  # finite, so that it loads, but the first evaluation overflows
    write_model(broken, content)
    ipi = processes.ipi(replicas([crystal()], steps=10**6))
    good = processes.driver("stepper", "--model", model)
    wait_for_more_steps(folder, ipi)
    good.signal(signal.SIGKILL)
    assert_both_say("NaN or infinity", ipi, processes.driver("stepper", "--model", broken), 0)
    assert restart_step(folder) == assert_each_frame_follows(folder, stepper, 1) >= 5
    assert "nan" not in (folder / "RESTART").read_text().partition("<beads")[2]


@pytest.mark.parametrize(
    "template, words", [("atoms.xyz", "no i-PI listened"), ("absent.xyz", "cannot read absent.xyz")]
)
def test_with_no_ipi_a_driver_gives_up(processes, template, words):
    crystal().write(processes.folder / "atoms.xyz")
    driver = processes.driver("none", "--calculator=emt", f"--template={template}", "--wait=0.2s")
    assert driver.wait() == 1
    assert words in driver.output and "Traceback" not in driver.output


def test_a_foreign_force_driver_on_the_steppers_socket(processes):
    ipi = processes.ipi(replicas([crystal()]))
    processes.py_driver("stepper", "-m", "harmonic", "-o", "1")
    assert ipi.wait() == 1
    assert "sent forces instead of a step" in ipi.output


def test_our_force_driver_on_the_steppers_socket(processes):
    crystal().write(processes.folder / "atoms.xyz")
    ipi = processes.ipi(replicas([crystal()]))
    driver = processes.driver("stepper", "--calculator", "emt", "--template", "atoms.xyz")
    assert_both_say("started with --calculator", ipi, driver)


def test_wrong_drivers_on_the_potentials_socket_give_way_to_the_right_one(processes, model):
    atoms = crystal()
    atoms.write(processes.folder / "right.xyz")
    crystal(8).write(processes.folder / "wrong.xyz")
    system = ipi_inputs.system(ipi_inputs.motion(source=None, timestep=2), atoms)
    text = ipi_inputs.simulation(system, ipi_inputs.socket("potential"), steps=2)
    ipi = processes.ipi(text.replace("'quiet'", "'low'"))
    wrong = {
        "asked this driver for forces": ["--model", model],
        "sent 4 atoms, but the template has 8": ["--calculator=emt", "--template=wrong.xyz"],
    }
    for count, (words, options) in enumerate(wrong.items(), start=1):
        driver = processes.driver("potential", *options)
        assert driver.wait() == 1 and words in driver.output, driver.output
        ipi.wait_for("DRIVER ERROR", count)
    processes.driver("potential", "--calculator=emt", "--template=right.xyz").finish()
    ipi.finish()
    first = np.loadtxt(processes.folder / "run.out")[0, 2]
    assert first == pytest.approx(EMT().get_potential_energy(atoms), abs=1e-6)


def test_an_ipi_of_another_wire_version(processes, model):
    (processes.folder / "input.xml").write_text(replicas([crystal()]))
    (processes.folder / "i-pi").write_text(
        "import runpy, ipi_symplectic.wire as wire\nwire.VERSION += 1\n"
        f"runpy.run_path({script('i-pi')[1]!r}, run_name='__main__')"
    )
    ipi = processes.start(script("i-pi")[0], "i-pi", "-S", processes.prefix, "input.xml")
    words = "i-PI speaks wire version 5 and the driver version 4"
    assert_both_say(words, ipi, processes.driver("stepper", "--model", model))
