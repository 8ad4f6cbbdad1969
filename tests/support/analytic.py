"""Generating functions in closed form, for references that depend on no weights."""

import sys

import numpy as np
import torch
from support.spring_model import spring_model
from support.springs import Springs

from ipi_symplectic.cli.driver import main
from ipi_symplectic.models import loading
from ipi_symplectic.models.in_torch import ImplicitModel, StepMap
from ipi_symplectic.models.interface import ModelInfo
from ipi_symplectic.models.native.model import NativeModel
from ipi_symplectic.units import FS


class MidpointRule(ImplicitModel, StepMap):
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
        return torch.from_numpy(self.duration() * np.array([[p / self.masses, forces]]))

    def duration(self):
        return self.info.timestep * FS

    def covers(self, shift):
        return True

    def impulse(self):
        return torch.from_numpy(self.info.timestep * self.stress[None])


class Oscillators(MidpointRule):
    """The exact S³ = (2/ω)·tan(ωh/2)·H(q̄, p̄) of atoms on tethers of 5 eV/Å², for 10 fs."""

    def __init__(self):
        super().__init__(atoms=1, stiffness=0, tether=5.0)

    def duration(self):
        omega = np.sqrt(self.springs.tether / self.masses)
        return 2 / omega * np.tan(omega * self.info.timestep * FS / 2)


MODELS = {
    "explicit_springs": lambda: NativeModel(spring_model()),
    "oscillators": Oscillators,
    "springs": MidpointRule,
    "soft_springs": lambda: MidpointRule(stiffness=0.3),
}


def serve(arguments):
    """Be ``i-pi-driver-symplectic``, with the names in ``MODELS``, in a process of its own."""
    loading.load_model = lambda name, *options, **named: MODELS[name]()
    sys.exit(main(arguments))
