"""Whatever it is given, the native step answers with a status or an error, and stays usable."""

from dataclasses import replace

import numpy as np
import pytest
from support.kernels import random_request, random_stored

from ipi_symplectic import InputError, ModelError, SolverError, Status, Stepper

SOUND = random_request(0, "triclinic")


@pytest.fixture
def stepper(native):
    """A stepper that gives the same sound step before and after the test."""
    stepper = Stepper(native(random_stored(0, layers=2)))
    before = stepper.step(SOUND).dp
    yield stepper
    assert np.array_equal(stepper.step(SOUND).dp, before)


def test_overlapping_atoms(stepper):
    positions = SOUND.positions.copy()
    positions[1] = positions[0]
    with pytest.raises(SolverError, match="NaN or infinity; look for overlapping atoms"):
        stepper.step(replace(SOUND, positions=positions, momenta=0 * SOUND.momenta))


@pytest.mark.parametrize("geometry", ["triclinic", "cluster"])
@pytest.mark.parametrize("name", ["positions", "momenta"])
@pytest.mark.parametrize("value", [1e15, 1e39, 1e300])
def test_absurd_values(stepper, geometry, name, value):
    request = random_request(0, geometry)
    getattr(request, name)[3, 1] = value
    with np.errstate(over="ignore"):
        assert stepper.step_batch([request])[0].status == Status.NOT_FINITE


def test_an_atom_that_has_flown_far_from_a_cluster(stepper):
    request = random_request(0, "cluster")
    near, far = request.positions.copy(), request.positions.copy()
    near[3], far[3] = 50, [1e9, -1e10, 1e8]
    steps = [stepper.step(replace(request, positions=q)).dp for q in (near, far)]
    assert np.array_equal(*steps)


@pytest.mark.parametrize("geometry", ["triclinic", "slab"])
def test_a_collapsed_cell(stepper, geometry):
    request = random_request(0, geometry)
    collapsed = replace(request, cell=0.04 * request.cell, positions=0.04 * request.positions)
    with pytest.raises(InputError, match="11 atoms in .* are too dense for any material"):
        stepper.step(collapsed)


@pytest.mark.parametrize("name", ["action.readout.second.bias", "predictor.basis.log_inner"])
def test_nan_in_the_weights(native, name):
    stored = random_stored(0)
    stored.weights[name][...] = np.nan
    assert Stepper(native(stored)).step_batch([SOUND])[0].status == Status.NOT_FINITE


def test_weights_that_do_not_fit_the_architecture(native):
    stored = random_stored(0)
    with pytest.raises(ModelError, match="is damaged.*no weight action.environment"):
        native(replace(stored, architecture=replace(stored.architecture, radial=7)))


def test_one_bad_pair_is_not_hidden_among_many_lone_atoms(native):
    stepper, pair = (
        Stepper(native(random_stored(0))),
        random_request(0, "cluster", atoms=2, iterations=1),
    )
    crowd = random_request(0, "lone atoms", atoms=40_000, iterations=1)
    for name in ("numbers", "masses", "momenta"):
        getattr(crowd, name)[:2] = getattr(pair, name)
    crowd.positions[:2], crowd.positions[2:] = pair.positions, 5 * crowd.positions[2:] + 1000
    # The pair's squared residual counts as if among 10,000 atoms, and one atom has half or more.
    ratio = (stepper.step(crowd).residual / stepper.step(pair).residual) ** 2
    assert 0.99e-4 < ratio < 2.01e-4
