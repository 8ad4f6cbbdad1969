"""An ordinary input keeps its simulated time and its outputs, or is refused before any learning."""

from pathlib import Path

import pytest
from support import ipi_inputs as xml
from support.commands import command
from support.metal import warm

from ipi_symplectic import InputError
from ipi_symplectic.io.ipi_xml import read_systems
from ipi_symplectic.launch.converting import OrdinaryInput
from ipi_symplectic.launch.input_reader import read_input, require_accepted

SVR = xml.thermostat("svr")
QUANTUM = """<thermostat mode='gle'><A shape='(3,3)'>[1.88e-4, -3.43e-4, 4.98e-4,
-2.18e-4, 1.415e-3, -1.831e-3, 4.88e-4, 1.032e-3, 1.410e-3]</A>
<C shape='(3,3)' units='kelvin'>[103.85, -22.08, -54.22,
-22.08, 81.16, -39.57, -54.22, -39.57, 99.35]</C></thermostat>"""
RAMP = """<motion mode='t_ramp'><t_ramp><t_start units='kelvin'>900</t_start>
<t_end units='kelvin'>200</t_end><total_steps>30000</total_steps></t_ramp></motion>"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def ordinary(ensemble="nvt", baths=SVR, stride=300, ramp="", change=("", ""), **system):
    motion = xml.motion(ensemble, baths, source=None, timestep=2)
    motion = f"<motion mode='multi'>{motion}{ramp}</motion>" if ramp else motion
    outputs = "<trajectory filename='q' stride='1500'>positions</trajectory>"
    text = xml.simulation(
        xml.system(motion, warm(), **system),
        xml.socket("potential"),
        60_000,
        stride,
        outputs=outputs,
    )
    Path("input.xml").write_text(text.replace(*change))
    return Path("input.xml")


def converted(path):
    before, given = path.read_bytes(), OrdinaryInput(path)
    changes = " ".join(given.write(30.0))
    assert path.read_bytes() == before
    require_accepted(text := given.converted.read_text())
    return given, read_systems([text])[0], changes


@pytest.mark.parametrize(
    ("options", "repeat"),
    [
        ({}, 10),
        ({"stride": 45}, 3),
        ({"stride": 1}, 1),
        ({"baths": xml.thermostat("langevin", 600)}, 4),
        ({"ensemble": "npt", "baths": SVR + xml.barostat()}, 1),
    ],
)
def test_the_time_and_the_outputs_stay(options, repeat):
    given, system, changes = converted(ordinary(**options))
    step = 1000 * system.time(".//dynamics/timestep")
    assert step == pytest.approx(30 * repeat) and f"time step is {30 * repeat} fs" in changes
    assert int(system.node.findtext(".//repeat", "1")) == repeat
    assert read_input(given.converted, Path()).last_step * step == pytest.approx(120_000, rel=1e-3)
    table, frames = (
        int(output.get("stride")) * step for output in system.root.iterfind("output/*")
    )
    assert table == pytest.approx(max(2 * options.get("stride", 300), 30), rel=0.1)
    assert frames == pytest.approx(3000, rel=0.1)


def test_a_ramp_a_piston_and_a_splitting_are_carried_over():
    baths, baoab = SVR + xml.barostat(tau=100), ("<dynamics ", "<dynamics splitting='baoab' ")
    given, system, changes = converted(ordinary("npt", baths, ramp=RAMP, change=baoab, pressure=2))
    assert given.temperatures() == [200, 900] and given.pressures()[0] == pytest.approx(2, 1e-3)
    assert system.node.findtext(".//t_ramp/total_steps") == "2000"
    assert system.time(".//barostat/tau") > 2 and "tau is" in changes and "obabo" in changes


def test_at_constant_energy_the_first_momenta_give_the_temperatures():
    kelvin = warm().get_temperature()
    assert OrdinaryInput(ordinary("nve", "")).temperatures() == pytest.approx(
        [kelvin / 2, kelvin], abs=1
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"change": ("</forces>", "<force forcefield='potential'/></forces>")}, "into <bias>"),
        ({"change": ("<force ", "<force weight='0.5' ")}, "weight of 1"),
        ({"change": ("</dynamics>", "<nmts>[1, 4]</nmts></dynamics>")}, "multiple time stepping"),
        ({"change": ("<total_steps>", "<step>5</step><total_steps>")}, "checkpoint"),
        ({"ramp": "<motion mode='minimize'/>"}, "mode minimize"),
        ({"baths": QUANTUM}, "memory"),
    ],
)
def test_what_cannot_be_converted_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        OrdinaryInput(ordinary(**options))


def test_the_command_refuses_before_it_learns_and_keeps_a_users_file(tmp_path):
    text = ordinary().read_text()
    assert "give --calculator" in command("run input.xml --learn", tmp_path, 1)
    Path("input.symplectic.xml").write_text("mine")
    assert "was not made by" in command("run input.xml --learn --calculator emt", tmp_path, 1)
    Path("input.symplectic.xml").unlink()
    start = "<initialize nbeads='4'><file mode='ase'>al.xyz</file></initialize>"
    start += "<normal_modes><open_paths>[0]</open_paths></normal_modes><forces>"
    warm().write("al.xyz")
    Path("input.xml").write_text(text[: text.index("<beads")] + start + text.split("<forces>")[1])
    assert "<open_paths>" in command("run input.xml --learn --calculator emt", tmp_path, 1)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["al.xyz", "input.xml"]
