"""Real i-PI simulations inside the test process, which spares each test the import of torch."""

from pathlib import Path

import numpy as np
import pytest
from ipi.scripting import InteractiveSimulation
from ipi.utils.softexit import softexit
from support.analytic import MidpointRule
from support.leapfrog import Leapfrog

import ipi_symplectic

MODELS = {"springs": MidpointRule, "leapfrog": Leapfrog}


class Run:
    """A simulation, with its state and outputs as plain arrays."""

    def __init__(self, xml):
        self.simulation = InteractiveSimulation(xml)
        self.system = self.simulation.syslist[0]
        self.motion = self.system.motion

    def steps(self, count):
        self.simulation.run(count)
        return self

    def table(self, name="run.out"):
        for output in self.simulation.outputs:
            if hasattr(getattr(output, "out", None), "flush"):
                output.out.flush()
        return np.loadtxt(name, ndmin=2).T

    def calls(self, name="potential"):
        return self.simulation.fflist[name].driver.calls

    def state(self):
        """Return q and p, (n, 3), and h in atomic units."""
        arrays = (self.system.beads.q, self.system.beads.p, self.system.cell.h)
        return tuple(np.array(array).reshape(-1, 3).copy() for array in arrays)


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Start a simulation in a folder of its own; keywords describe a model of ``MODELS``."""
    load_model = ipi_symplectic.load_model
    count = 0

    def start(xml, **model):
        nonlocal count
        count += 1
        folder = Path(tmp_path, str(count))
        folder.mkdir()
        monkeypatch.chdir(folder)

        def load(name, **options):
            return MODELS[name](**model) if name in MODELS else load_model(name, **options)

        monkeypatch.setattr(ipi_symplectic, "load_model", load)
        return Run(xml)

    # A monitor thread for each simulation would take signals away from pytest.
    monkeypatch.setattr(softexit, "start", lambda timeout: None)
    yield start
    for close, arguments, named in softexit.flist:
        if not hasattr(close.__self__, "syslist"):  # A simulation's would write RESTART.
            close(*arguments, **named)
    softexit.reset()
