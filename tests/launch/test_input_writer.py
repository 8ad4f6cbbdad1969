"""i-PI reads the values of a written input as they were meant."""

from xml.etree import ElementTree

import pytest
from ase.build import bulk
from ipi.utils.units import unit_to_internal

from ipi_symplectic import Dynamics
from ipi_symplectic.launch.input_writer import input_files


def test_the_compressibility_is_in_inverse_gigapascals(tmp_path):
    dynamics = Dynamics(1.0, 1, "npt", barostat="stochastic-rescaling", compressibility=0.02)
    text = input_files(tmp_path, bulk("Al"), dynamics)["input.xml"]
    tag = ElementTree.fromstring(text).find(".//compressibility")
    read = unit_to_internal("inverse-pressure", tag.get("units"), float(tag.text))
    assert read * unit_to_internal("pressure", "gigapascal", 1.0) == pytest.approx(0.02)
