"""The native map is symplectic and reversible, as far as float32 can show it."""

from dataclasses import replace

import numpy as np
import pytest
from support.kernels import GEOMETRIES, random_request, random_stored
from support.networks import advanced, symplectic_defect

from ipi_symplectic import SolverSettings, Stepper


@pytest.fixture(scope="module", params=[1, 2], ids=["one layer", "two layers"])
def stepper(request, native):
    return Stepper(native(random_stored(0, layers=request.param)))


@pytest.mark.parametrize("geometry", ["triclinic", "tiny cell", "slab", "cluster"])
def test_the_jacobian_is_symplectic_and_the_direct_models_is_not(stepper, geometry):
    solved = random_request(1, geometry, atoms=5, tolerance=1e-6)
    direct = replace(solved, settings=SolverSettings(iterations=0), impulse=False)
    ours, unsolved = (symplectic_defect(stepper, r, size=2e-3) for r in (solved, direct))
    assert ours < 5e-4 and unsolved > 10 * ours


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_the_reversed_step_returns_and_momentum_is_conserved(stepper, geometry):
    request = random_request(2, geometry, tolerance=1e-6)
    result = stepper.step(request)
    end = advanced(request, result)
    back = stepper.step(replace(end, momenta=-end.momenta))
    np.testing.assert_allclose([back.dq, back.dp], [-result.dq, result.dp], atol=2e-6)
    np.testing.assert_allclose(result.dp.sum(axis=0), 0, atol=1e-7)
