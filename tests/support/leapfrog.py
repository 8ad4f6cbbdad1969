"""An explicit model in closed form, which needs no torch: velocity Verlet on the springs."""

import sys
from pathlib import Path

import numpy as np
from support.springs import Springs

from ipi_symplectic.cli.driver import main
from ipi_symplectic.models import loading
from ipi_symplectic.models.interface import Model, ModelInfo, SolvedStep
from ipi_symplectic.step import Status
from ipi_symplectic.units import FS


class Leapfrog(Model):
    """Symplectic, so it has no drift. An atom is strange if it ends above ``fastest`` Å/fs."""

    backend, device = "native", "cpu"

    def __init__(self, timestep=3.0, fastest=np.inf, **springs):
        self.info = ModelInfo("leapfrog", timestep, (13,), has_impulse=True, explicit=True)
        self.springs, self.fastest = Springs(**springs), fastest

    def advance(self, requests, closest):
        return [self._step(request) for request in requests]

    def _step(self, request):
        step, masses = self.info.timestep * FS, request.masses[:, None]
        halfway = request.positions + 0.5 * step * request.momenta / masses
        _, forces, virial = self.springs(request.cell, halfway)
        p = np.array([request.momenta, request.momenta + step * forces])
        change = np.array([step * p.mean(axis=0) / masses, step * forces])
        impulse = self.info.timestep * (virial + 0.5 * np.einsum("tia,tib->ab", p, p / masses))
        speeds = FS * np.linalg.norm(p[1] / masses, axis=1) / self.fastest
        return SolvedStep(
            *(change, change, Status.UNTRUSTED if speeds.max() > 1 else Status.SOLVED, 1, 0.0),
            impulse=impulse if request.impulse else None,
            gap=0.5,
            atom=int(speeds.argmax()),
            strangeness=float(speeds.max()),
        )

    def use_threads(self, threads):
        pass

    def useful_threads(self, atoms):
        return 1


def start_driver(processes, fastest=np.inf):
    """Start ``i-pi-driver-symplectic`` with this model on the socket ``stepper``."""
    tests = str(Path(__file__).parents[1])
    code = f"import sys; sys.path.append({tests!r}); from support.leapfrog import serve; serve()"
    where = ["-u", "-a", "stepper", "-S", processes.prefix]
    return processes.start(sys.executable, "-c", code, *where, "--model", fastest)


def serve():
    loading.load_model = lambda name, *options, **named: Leapfrog(fastest=float(name))
    sys.exit(main())
