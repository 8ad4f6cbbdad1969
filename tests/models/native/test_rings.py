"""Ring polymers in the native step, against plain torch in float64."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from support.agreement import assert_same
from support.kernels import (
    GEOMETRIES,
    charged,
    random_explicit,
    random_request,
    random_stored,
    with_beads,
)

from ipi_symplectic import InputError, ModelError, Ring, Stepper
from ipi_symplectic.mechanics.ring import as_ring
from ipi_symplectic.models.coulomb.kicks import with_charges
from ipi_symplectic.models.placement import paired_in_torch
from ipi_symplectic.step import next_step


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_it_is_the_step_of_torch(native, geometry, fixed):
    stored, request = random_explicit(1), random_request(2, geometry)
    free = np.random.default_rng(0).random(request.positions.shape) > 0.3
    request = with_beads(replace(request, free=free) if fixed else request, beads=5)
    oracle = paired_in_torch([stored], torch.device("cpu"), "float64")
    ours, theirs = assert_same(native(stored), oracle, request)
    for name in ("gap", "atom", "strangeness"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=1e-3)
    assert not fixed or not ours.change[:, ~request.free].any()


@pytest.mark.parametrize("geometry", ["triclinic", "slab", "cluster"])
def test_beads_in_one_place_take_the_classical_step_with_its_charges(native, geometry):
    model, request = (
        with_charges(native(charged(random_explicit(1)))),
        random_request(2, geometry),
    )
    ring = as_ring(request, Ring(4, 300.0), np.random.default_rng(0))
    ring = replace(ring, momenta=np.tile(request.momenta, (4, 1)), impulse=True)
    (classical,), (found,) = (model.advance([each], False) for each in (request, ring))
    np.testing.assert_allclose(found.change, np.tile(classical.change, (1, 4, 1)), atol=2e-6)
    np.testing.assert_allclose(found.impulse, 4 * classical.impulse, rtol=1e-4, atol=1e-3)


def test_it_is_reversible_with_charges(native):
    model = with_charges(native(charged(random_explicit(1))))
    request = with_beads(random_request(2, "triclinic"), beads=6)
    later = next_step(request, *model.advance([request], False)[0].change)
    later = replace(later, momenta=-later.momenta)
    back = next_step(later, *model.advance([later], False)[0].change)
    np.testing.assert_allclose(back.positions, request.positions, atol=1e-6)
    np.testing.assert_allclose(back.momenta, -request.momenta, atol=1e-5)


def test_its_bits_depend_neither_on_the_threads_nor_on_earlier_steps(native):
    stored, request = random_explicit(1), with_beads(random_request(2, "triclinic", atoms=60), 8)
    (alone,), model = native(stored).advance([request], False), native(stored)
    model.use_threads(3)
    model.advance([replace(request, ring=Ring(4, 300.0), positions=request.positions + 0.1)], False)
    assert np.array_equal(model.advance([request], False)[0].change, alone.change)


def test_the_implicit_kind_and_unlike_beads_are_refused(native):
    request = with_beads(random_request(2, "triclinic", atoms=10), beads=2)
    with pytest.raises(ModelError, match="explicit model.*learn --beads 2"):
        Stepper(native(random_stored(1))).step(request)
    stepper = Stepper(native(random_explicit(1)))
    with pytest.raises(InputError, match="20 atoms cannot be 3 beads"):
        stepper.step(replace(request, ring=Ring(3, 300.0)))
    numbers, masses = np.repeat([1, 8], 10), np.repeat([1.008, 15.999], 10)
    with pytest.raises(InputError, match="every bead must have the same numbers"):
        stepper.step(replace(request, numbers=numbers, masses=masses))
