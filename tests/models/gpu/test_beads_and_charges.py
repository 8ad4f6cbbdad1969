"""The kernels of ring polymers and of the Coulomb kicks, against plain torch in float64."""

from dataclasses import replace

import numpy as np
import pytest
from support.agreement import assert_same_with_gauges
from support.kernels import charged, random_explicit, random_request, random_stored, with_beads

from ipi_symplectic.models.coulomb.kicks import with_charges
from ipi_symplectic.models.gpu_check import require_same_charges, require_same_rings
from ipi_symplectic.models.native.model import NativeModel


def partly_fixed(request):
    return replace(request, free=np.random.default_rng(0).random(request.positions.shape) > 0.3)


@pytest.mark.parametrize("geometry", ["triclinic", "slab"])
def test_a_ring_polymer(kernels, oracle, geometry):
    stored, request = random_explicit(1), random_request(2, geometry, atoms=7)
    request = partly_fixed(request) if geometry == "slab" else request
    assert_same_with_gauges(kernels(stored), oracle(stored), with_beads(request))


@pytest.mark.parametrize("case", ["implicit", "fixed", "beads"])
def test_repeated_steps_with_charges_stay_on_the_device(kernels, oracle, case):
    stored = charged(random_stored(1, radial=4) if case == "implicit" else random_explicit(1))
    request = random_request(3, "triclinic", atoms=6, iterations=1)
    request = {"fixed": partly_fixed, "beads": with_beads}.get(case, lambda same: same)(request)
    request = replace(request, repeat=2, timestep=2 * request.timestep)
    (found,) = kernels(stored).advance_with_charges([request], closest=False)
    (expected,) = oracle(stored).advance_repeatedly([request], closest=False)
    (bare,) = NativeModel(stored).advance_repeatedly([request], closest=False)
    for name in ("change", "impulse"):
        ours, theirs, without = (getattr(step, name) for step in (found, expected, bare))
        np.testing.assert_allclose(ours, theirs, atol=1e-3 * np.abs(theirs - without).max(), rtol=0)


def test_an_open_direction_leaves_the_charges_to_the_host(kernels, oracle):
    stored, request = charged(random_explicit(1)), random_request(3, "slab", atoms=6)
    model = kernels(stored)
    assert model.advance_with_charges([request], closest=False) is None
    assert_same_with_gauges(with_charges(model), oracle(stored), request)


@pytest.mark.parametrize("check", [require_same_charges, require_same_rings])
def test_the_check_at_first_use_tells_one_model_from_another(check):
    class Whole(NativeModel):
        def advance_with_charges(self, requests, closest):
            return with_charges(NativeModel(self._stored[0])).advance(requests, closest)

    one, other = (charged(random_explicit(seed)) for seed in (1, 2))
    check(Whole(one), NativeModel(one))
    with pytest.raises(ArithmeticError, match="differs from the CPU's"):
        check(Whole(other), NativeModel(one))
