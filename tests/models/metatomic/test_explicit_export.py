"""Both exported files of an explicit model take its step, and its S³ generates that step."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from support.kernels import TIMESTEP, random_explicit, random_request

from ipi_symplectic import SolverSettings, Stepper, load_model
from ipi_symplectic.models.builtin.graph import build_graph
from ipi_symplectic.models.builtin.storage import read_model
from ipi_symplectic.models.metatomic import scripting
from ipi_symplectic.models.metatomic.export import export_model
from ipi_symplectic.models.storage import write_stored
from ipi_symplectic.units import FS

pytestmark = pytest.mark.xdist_group("explicit export")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("explicit") / "explicit.safetensors"
    write_stored(path, random_explicit(0))
    return path


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-8), ("float32", 1e-4)])
def test_both_files_take_the_same_step(path, tmp_path, dtype, tolerance):
    request = replace(random_request(0, "triclinic", tolerance=tolerance), impulse=False)
    own = Stepper(load_model(path, dtype="float64")).step(request)
    action, direct = export_model(str(path), tmp_path, dtype)
    alone = replace(request, settings=SolverSettings(iterations=0))
    solved = Stepper(load_model(action, direct)).step(request)
    assert solved.evaluations == 1
    for result in (solved, Stepper(load_model(None, direct)).step(alone)):
        np.testing.assert_allclose([result.dq, result.dp], [own.dq, own.dp], atol=tolerance)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_the_step_and_its_virial_are_finite_differences_of_the_action(path, backend):
    request, step = random_request(1, "triclinic"), TIMESTEP * FS
    result = Stepper(load_model(path, backend=backend)).step(request)
    q, p = request.positions + result.dq / 2, request.momenta + result.dp / 2
    module, _ = scripting.scripted(read_model(path).networks.double(), action=True)
    kinds, masses = np.searchsorted((1, 8), request.numbers), request.masses[:, None]

    def action(cell, q, p):
        graph = build_graph(kinds, 2, cell, q, 5.5, torch.float64)
        state = (torch.tensor(x.T) for x in (step * p / masses, step**2 / masses + 0 * p))
        with torch.jit.optimized_execution(False):
            return step * float(module(*graph, *state)[2, 0, 0])

    def slope(along):
        return (action(*along(1e-5)) - action(*along(-1e-5))) / 2e-5

    rng = np.random.default_rng(0)
    shift, strain = rng.normal(size=q.shape), rng.normal(size=(3, 3))
    strain += strain.T

    def strained(size):
        matrix = np.eye(3) + size * strain
        return request.cell @ matrix, q @ matrix, p @ np.linalg.inv(matrix)

    by_q = slope(lambda size: (request.cell, q + size * shift, p))
    by_p = slope(lambda size: (request.cell, q, p + size * shift))
    expected = [-np.vdot(result.dp, shift), np.vdot(result.dq, shift)]
    expected.append(-FS * np.vdot(result.impulse, strain))
    assert [by_q, by_p, slope(strained)] == pytest.approx(expected, rel=2e-4)
