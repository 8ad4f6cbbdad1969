"""The unmodified ``i-pi`` command, with real drivers."""

import json
import re
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from ipi.utils.io.inputs.io_json import xmlnode_to_json
from ipi.utils.io.inputs.io_xml import xml_parse_string
from support import ipi_inputs as xml
from support.networks import aluminium, random_model_file
from support.processes import Processes, read_properties, script, wait_until

SOCKET = "forcefield='stepper'"
FORCEFIELDS = xml.potential() + xml.socket()
pytestmark = pytest.mark.slow


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path / "processes") as processes:
        yield processes


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return random_model_file(tmp_path_factory.mktemp("model") / "random.safetensors", timestep=10.0)


def saved(folder):
    """Return the step and the text of a RESTART."""
    text = (folder / "RESTART").read_text()
    step = re.search(r"\n   <step>(\d+)</step>", text)
    return int(step[1]) if step else 0, text


def test_a_socket_run_loads_no_torch_and_logs_the_models_range(processes):
    motion = xml.motion(source=SOCKET, timestep=30)
    system = xml.system(motion, aluminium(1), temperature=1)
    text = xml.simulation(system, FORCEFIELDS, properties=["step", "symplectic_iterations"])
    as_json = json.dumps({"simulation": xmlnode_to_json(xml_parse_string(text).fields[0][1])})
    ipi = processes.ipi(as_json, "input.json", env={"PYTHONPROFILEIMPORTTIME": "1"})
    driver = processes.driver("stepper", "--model", "al-emt-30fs")
    log = ipi.finish()
    driver.finish()
    imported = set(re.findall(r"import time:.*\| +(\S+)", log))
    assert "ipi_symplectic.motion.steppers" in imported and "torch" not in imported
    assert log.count("!W! @symplectic: the temperature is") == 1
    assert read_properties(processes.folder / "run.out")["symplectic_iterations"][1:].min() >= 1


def test_a_native_model_inside_ipi_loads_no_torch_either(processes):
    motion = xml.motion(source="model='al-emt-30fs' device='cpu'", timestep=30)
    text = xml.simulation(xml.system(motion, aluminium(1)), properties=["step"])
    log = processes.ipi(text, env={"PYTHONPROFILEIMPORTTIME": "1"}).finish()
    imported = set(re.findall(r"import time:.*\| +(\S+)", log))
    assert "ipi_symplectic.models.native.model" in imported and "torch" not in imported


def test_a_run_cut_by_sigterm_and_by_an_exit_file_equals_a_whole_one(processes, start, model):
    options = "<tolerance>1e-9</tolerance><virial>action</virial><metropolis>3</metropolis>"
    motion = xml.motion("npt", xml.thermostat() + xml.barostat("flexible"), options, SOCKET)
    digits = "floatformat='%24.16e'"
    text = xml.simulation(xml.system(motion), FORCEFIELDS, 10**6, stride=3, attributes=digits)
    table, steps = processes.folder / "run.out", [0]
    restart = text.replace("flush='0'", "flush='1'")
    for stop in ("SIGTERM", "EXIT"):
        ipi = processes.ipi(restart)
        driver = processes.driver("stepper", "--model", model)
        wait_until(
            lambda: table.exists() and table.read_text().count("\n") > steps[-1] // 3 + 12, "steps"
        )
        if stop == "SIGTERM":
            ipi.signal(signal.SIGTERM)
        else:
            (processes.folder / "EXIT").touch()
        ipi.finish()
        driver.finish()
        step, restart = saved(processes.folder)
        steps.append(step)

    def in_process(text):
        text = re.sub("(?s)<ffsocket.*</ffsocket>", "", text)
        return start(text.replace(SOCKET, f"model='{model}'"))

    whole = in_process(text).steps(steps[-1] + 4)
    expected = whole.table()[:, : steps[-1] // 3 + 1]
    np.testing.assert_allclose(np.loadtxt(table).T, expected, rtol=1e-7, atol=1e-9)
    for ours, theirs in zip(in_process(restart).steps(4).state(), whole.state(), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-7)


def test_a_failed_solve_ends_ipi_in_plain_words_with_the_last_good_step(processes, start, model):
    """A ramp heats two systems until a solve fails. The log cannot hold the message's ³."""
    ramp = (
        "<motion mode='t_ramp'><t_ramp><t_start>1e-6</t_start><t_end>1</t_end>"
        "<total_steps>30</total_steps></t_ramp></motion>"
    )
    options = (
        "<solver>fixed_point</solver><tolerance>1e-3</tolerance><max_iterations>4</max_iterations>"
        "<mixing>0.9</mixing>" + xml.UNAUDITED
    )
    motion = xml.motion("nvt", xml.thermostat(tau=5), options, SOCKET)
    motion = f"<motion mode='multi'>{motion}{ramp}</motion>"
    systems = "".join(xml.system(motion, temperature=1, prefix=prefix) for prefix in "ab")
    text = xml.simulation(systems, FORCEFIELDS, steps=1000)
    ipi = processes.ipi(text, env={"PYTHONIOENCODING": "ascii"})
    driver = processes.driver("stepper", "--model", model)
    assert ipi.wait() == 1
    driver.wait()
    step, restart = saved(processes.folder)
    assert step > 1 and "Traceback" not in ipi.output
    assert f"error: step {step + 1} failed: the implicit solve did not converge" in ipi.output
    assert f"RESTART holds step {step}." in ipi.output
    assert "did not converge" in driver.output
    assert not list(processes.sockets.iterdir())
    written = read_properties(processes.folder / "a_run.out")
    assert written["step"][-1] == step
    restart = re.sub("(?s)<ffsocket.*</ffsocket>", "", restart).replace(SOCKET, "model='springs'")
    potential = start(restart).simulation.properties("potential")[0]
    assert potential == pytest.approx(written["potential"][-1], rel=1e-5)


def test_a_refused_input_gives_one_line_and_no_traceback(processes):
    motion = xml.motion(options="<tolerence>1</tolerence>", source=SOCKET)
    ipi = processes.ipi(xml.simulation(xml.system(motion), FORCEFIELDS))
    assert ipi.wait() == 1
    assert "@symplectic: error: <symplectic> has no option 'tolerence'" in ipi.output
    assert "Traceback" not in ipi.output


def test_with_no_drivers_the_log_names_the_commands_and_sigterm_still_saves(processes):
    system = xml.system(xml.motion(source=SOCKET))
    text = xml.simulation(system, xml.socket("potential") + xml.socket())
    ipi = processes.ipi(text.replace("flush='0'", "flush='1'"), env={"PYTHONUNBUFFERED": ""})
    command = f"i-pi-driver-symplectic -u -a {{}} -S {processes.prefix} --"
    ipi.wait_for(command.format("potential") + "calculator")
    ipi.wait_for(command.format("stepper") + "model")
    processes.py_driver("potential", "-m", "dummy")
    table = processes.folder / "run.out"
    wait_until(lambda: "\n  " in table.read_text(), "the first output, before the first step")
    ipi.signal(signal.SIGTERM)
    ipi.finish()
    assert saved(processes.folder)[0] == 0
    assert not list(processes.sockets.iterdir())


def test_an_ordinary_run_writes_the_same_bytes_without_the_package(tmp_path):
    motion = xml.motion("npt", xml.thermostat() + xml.barostat(), source=None)
    outputs = "<trajectory filename='q'>positions</trajectory><checkpoint stride='4'/>"
    text = xml.simulation(xml.system(motion), outputs=outputs)
    files = []
    for hooked in (True, False):
        code = (
            "import runpy, sys\n"
            "others = [finder for finder in sys.meta_path if 'Watcher' not in repr(finder)]\n"
            f"sys.meta_path[:] = sys.meta_path if {hooked} else others\n"
            "import ipi\n"
            f"assert ('ipi_symplectic' in sys.modules) == {hooked}\n"
            f"runpy.run_path({script('i-pi')[1]!r}, run_name='__main__')"
        )
        with Processes(tmp_path / str(hooked)) as processes:
            Path(processes.folder, "input.xml").write_text(text)
            processes.start(sys.executable, "-c", code, "input.xml").finish()
        written = [*processes.folder.glob("run.*"), processes.folder / "RESTART"]
        # A checkpoint opens with a comment that holds the folder and the time of day.
        files.append({path.name: path.read_bytes().split(b"-->\n<sim")[-1] for path in written})
    assert len(files[0]) == 4
    assert files[0] == files[1]


def test_an_ipi_whose_internals_differ_is_refused_by_name(processes):
    code = (
        "import ipi.engine.barostats, ipi.scripting; del ipi.engine.barostats.BaroSCR.prepare\n"
        f"ipi.scripting.InteractiveSimulation({xml.simulation(xml.system(xml.motion()))!r})"
    )
    python = processes.start(sys.executable, "-c", code)
    assert python.wait() == 1
    assert re.search(r"cannot run in i-PI \d.*no ipi.engine.barostats.BaroSCR.prep", python.output)


@pytest.mark.parametrize(("version", "warnings"), [(None, 0), ("9.1.0", 1)])
def test_an_untested_ipi_gives_one_warning_and_runs(processes, version, warnings):
    motion = xml.motion(source="model='al-emt-30fs' device='cpu'", timestep=30)
    systems = "".join(xml.system(motion, aluminium(1), prefix=prefix) for prefix in "ab")
    (processes.folder / "input.xml").write_text(xml.simulation(systems, properties=["step"]))
    code = (
        f"import ipi, runpy; ipi.__version__ = {version!r} or ipi.__version__\n"
        f"runpy.run_path({script('i-pi')[1]!r}, run_name='__main__')"
    )
    log = processes.start(sys.executable, "-c", code, "input.xml").finish()
    assert log.count("has been tested with i-PI") == log.count("this is i-PI 9.1.0;") == warnings
    assert read_properties(processes.folder / "b_run.out")["step"][-1] > 0
