"""Real i-PI simulations inside the test process, which spares each test the import of torch."""

from pathlib import Path

import numpy as np
import pytest
import torch
from ipi.scripting import InteractiveSimulation
from ipi.utils.softexit import softexit
from support.springs import Springs

import ipi_symplectic
from ipi_symplectic.models.interface import Model, ModelInfo, StepMap
from ipi_symplectic.units import FS


class MidpointRule(Model, StepMap):
    """S³ = h·H(q̄, p̄) for springs: a true generating function, exact to second order in h."""

    device = torch.device("cpu")

    def __init__(self, timestep=10.0, **springs):
        self.info = ModelInfo("springs", timestep, (1, 8, 13, 14), has_impulse=True)
        self.springs = Springs(**springs)

    def bind(self, systems):
        self.cell, self.masses = systems.cells[0], systems.masses[0].numpy()
        self.start = np.array([systems.positions[0].numpy(), systems.momenta[0].numpy()])
        return self

    def guess(self):
        return self.increments(torch.zeros(1, 2, len(self.masses), 3))

    def increments(self, shift):
        q, p = self.start + shift[0].numpy()
        _, forces, virial = self.springs(self.cell, q)
        self.stress = p.T @ (p / self.masses) + virial
        return torch.from_numpy(self.info.timestep * FS * np.array([[p / self.masses, forces]]))

    def covers(self, shift):
        return True

    def impulse(self):
        return torch.from_numpy(self.info.timestep * self.stress[None])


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
    """Start a simulation in a folder of its own; keywords describe ``model='springs'``."""
    load_model = ipi_symplectic.load_model
    count = 0

    def start(xml, **model):
        nonlocal count
        count += 1
        folder = Path(tmp_path, str(count))
        folder.mkdir()
        monkeypatch.chdir(folder)

        def load(name, **options):
            return MidpointRule(**model) if name == "springs" else load_model(name, **options)

        monkeypatch.setattr(ipi_symplectic, "load_model", load)
        return Run(xml)

    # A monitor thread for each simulation would take signals away from pytest.
    monkeypatch.setattr(softexit, "start", lambda timeout: None)
    yield start
    for close, arguments, named in softexit.flist:
        if not hasattr(close.__self__, "syslist"):  # A simulation's would write RESTART.
            close(*arguments, **named)
    softexit.reset()
