"""2n steps equal n + n, and checkpoints cross to and from ordinary dynamics."""

import re
from pathlib import Path

import numpy as np
import pytest
from support import ipi_inputs as xml

from ipi_symplectic import InputError

TIGHT = "<tolerance>1e-9</tolerance>"
ACTION = "<virial>action</virial>"
PROPERTIES = (*xml.PROPERTIES, "symplectic_acceptance", "symplectic_failures", "time")
BATH = xml.thermostat()

MOTIONS = {
    "nve": xml.motion(options=TIGHT, extra="<fixatoms>[2]</fixatoms>"),
    "svr": xml.motion("nvt", xml.thermostat("svr"), TIGHT),
    "gle": xml.motion("nvt", xml.gle(), "<solver>anderson</solver><history>3</history>"),
    "fixed count": xml.motion("nvt", BATH, "<iterations>2</iterations><mixing>0.8</mixing>"),
    "direct": xml.motion("nvt", BATH, "<iterations>0</iterations>"),
    "failures": xml.motion(
        options="<max_iterations>1</max_iterations><on_failure>warn</on_failure>"
    ),
    "isotropic": xml.motion("npt", BATH + xml.barostat(), TIGHT),
    "flexible": xml.motion("npt", BATH + xml.barostat("flexible"), TIGHT + ACTION),
    "stochastic": xml.motion("npt", BATH + xml.barostat("stochastic-rescaling"), TIGHT),
    "nst": xml.motion("nst", BATH + xml.barostat("anisotropic"), TIGHT),
    "metropolis": xml.motion("nvt", BATH, TIGHT + "<metropolis>4</metropolis>"),
    "metropolis npt": xml.motion(
        "npt", BATH + xml.barostat("flexible"), TIGHT + ACTION + "<metropolis>4</metropolis>"
    ),
    "ramp": "<motion mode='multi'>"
    + xml.motion("nvt", BATH, TIGHT)
    + "<motion mode='t_ramp'><t_ramp><t_start units='kelvin'>300</t_start><t_end units='kelvin'>"
    "600</t_end><total_steps>20</total_steps></t_ramp></motion></motion>",
}


@pytest.mark.parametrize("name", MOTIONS)
def test_2n_steps_equal_n_and_n(start, name):
    """With metropolis the model is wrong, and the run is cut inside a block that is rejected."""
    system, stride = xml.system(MOTIONS[name], pressure=1), 4 if "metropolis" in name else 1
    text = xml.simulation(system, stride=stride, properties=PROPERTIES)
    model = {"stiffness": 0.05} if "metropolis" in name else {}
    whole = start(text, **model).steps(20)
    expected = whole.table()
    start(text, **model).steps(10)
    halves = start(Path("RESTART").read_text(), **model).steps(10)
    np.testing.assert_allclose(halves.table(), expected[:, expected[0] > 10], rtol=1e-6, atol=1e-7)
    for ours, theirs in zip(halves.state(), whole.state(), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6 * np.abs(theirs).max())
    if "metropolis" in name:
        assert expected[4, 3] * 3 == pytest.approx(expected[4, 2] * 2)
    assert expected[5, -1] == (20 if name == "failures" else 0)


@pytest.mark.parametrize("sources", [("model='springs'", None), (None, "model='springs'")])
def test_a_checkpoint_of_one_mode_starts_the_other(start, sources):
    baths = BATH + xml.barostat()
    motions = [xml.motion("npt", baths, source=source, timestep=5) for source in sources]
    first = start(xml.simulation(xml.system(motions[0])), timestep=5.0).steps(10)
    initialize = f"<initialize nbeads='1'><file mode='chk'>{Path.cwd()}/RESTART</file></initialize>"
    system = re.sub("(?s)<beads.*</initialize>", initialize, xml.system(motions[1]))
    second = start(xml.simulation(system), timestep=5.0)
    for ours, theirs in zip(second.state(), first.state(), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-7)
    assert np.ptp(second.steps(10).table()[1]) < 1.5e-3


def test_changing_the_mode_in_a_restart_carries_the_conserved_quantity_over(start, capsys):
    before = start(xml.simulation(xml.system(MOTIONS["isotropic"]))).steps(20).table()[1]
    ordinary = Path("RESTART").read_text().replace("symplectic_ml", "dynamics")
    during = start(ordinary).steps(5).table()[1]
    assert "<symplectic> has no effect" in capsys.readouterr().out
    learned = Path("RESTART").read_text()
    assert "symplectic" not in learned.split("-->")[1].replace(xml.springs.__file__, "")
    learned = learned.replace(
        "mode='dynamics'>", "mode='symplectic_ml'><symplectic model='springs'/>"
    )
    after = start(learned).steps(5).table()[1]
    assert np.ptp(np.r_[before, during, after]) < 3e-3


def test_a_restart_of_another_version_is_refused(start):
    start(xml.simulation(xml.system(MOTIONS["nve"]))).steps(1)
    newer = Path("RESTART").read_text().replace("<state version='3'", "<state version='4'")
    with pytest.raises(InputError, match="must have version 1 to 3, got 4"):
        start(newer)
