"""The explicit step on both back ends: its structure, its oracle, and when it fails."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.kernels import (
    GEOMETRIES,
    TIMESTEP,
    dimer,
    random_explicit,
    random_request,
    random_stored,
)
from support.networks import advanced, symplectic_defect

from ipi_symplectic import ModelError, SolverError, SolverSettings, Status, Stepper, load_model
from ipi_symplectic.models.storage import write_stored
from ipi_symplectic.units import FS

SHAPES = st.fixed_dictionaries(
    {
        "species": st.sampled_from([2, 3, 1, 5]),
        "radial": st.sampled_from([5, 12, 13]),
        "width": st.sampled_from([32, 96]),
    }
)


@pytest.fixture(scope="module")
def oracle(tmp_path_factory):
    path = tmp_path_factory.mktemp("oracle") / "explicit.safetensors"

    def load(stored):
        write_stored(path, stored)
        return load_model(path, device="cpu", dtype="float64", backend="torch")

    return load


@pytest.fixture(params=["native", "torch"])
def backend(request, native, oracle):
    """Makes a stepper, and says how exact it is."""
    load, rounding = (native, 3e-6) if request.param == "native" else (oracle, 1e-11)
    return (lambda stored: Stepper(load(stored))), rounding


def assert_same(ours, theirs, request, tolerance=5e-5):
    """Compare what the kicks add to free flight, which would hide an error of theirs."""
    assert (ours.status, ours.evaluations) == (theirs.status, theirs.evaluations)
    momenta = request.momenta * (1 if request.free is None else request.free)
    per_momentum = request.timestep * FS / request.masses[:, None]
    found, expected = ([r.dq - per_momentum * momenta, per_momentum * r.dp] for r in (ours, theirs))
    rounding = 1e-6 * np.abs(per_momentum * momenta).max()
    np.testing.assert_allclose(found, expected, atol=tolerance * np.abs(expected).max() + rounding)
    scale = np.abs(theirs.impulse).max()
    np.testing.assert_allclose(ours.impulse, theirs.impulse, atol=tolerance * scale, rtol=0)
    assert (ours.gap, ours.strangeness) == pytest.approx((theirs.gap, theirs.strangeness), rel=1e-3)


@pytest.mark.parametrize("geometry", GEOMETRIES)
@settings(max_examples=4, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 10_000), shape=SHAPES, atoms=st.sampled_from([11, 1, 2, 19]))
def test_native_against_autograd(native, oracle, geometry, seed, shape, atoms):
    stored = random_explicit(seed, **shape)
    request = random_request(seed, geometry, shape["species"], atoms)
    results = [Stepper(load(stored)).step_batch([request])[0] for load in (native, oracle)]
    assert_same(*results, request)


@pytest.mark.parametrize(
    ("name", "part"),
    [
        ("pairs.control_points", np.s_[..., 45:]),
        ("network.readout.last.weight", ...),
        ("familiarity.mean", ...),
    ],
)
def test_the_comparison_notices_a_small_part(native, oracle, name, part):
    stored, request = random_explicit(0), random_request(0, "triclinic")
    expected = Stepper(oracle(stored)).step(request)
    stored.weights[name][part] *= 2
    with pytest.raises(AssertionError):
        assert_same(Stepper(native(stored)).step(request), expected, request)


def test_an_energy_near_its_bound_and_fixed_atoms(native, oracle):
    stored, request = random_explicit(1), random_request(1, "slab")
    stored.weights["network.readout.last.weight"] *= 100
    stored.weights["network.energy_scale"] /= 30
    free = np.random.default_rng(0).random(request.momenta.shape) > 0.3
    request = replace(request, free=free)
    results = [Stepper(load(stored)).step(request) for load in (native, oracle)]
    assert_same(*results, request)
    assert not any(result.dq[~free].any() or result.dp[~free].any() for result in results)


@pytest.mark.parametrize("geometry", ["triclinic", "tiny cell", "cluster"])
def test_it_is_symplectic_and_reversible_and_conserves_momentum(backend, geometry):
    make, rounding = backend
    stepper, request = make(random_explicit(2)), random_request(1, geometry, atoms=5)
    size = rounding ** (1 / 2)
    assert symplectic_defect(stepper, request, size) < 300 * size**2 + 0.1 * size
    result = stepper.step(request)
    end = advanced(request, result)
    back = stepper.step(replace(end, momenta=-end.momenta))
    np.testing.assert_allclose([back.dq, back.dp], [-result.dq, result.dp], atol=rounding)
    np.testing.assert_allclose(result.dp.sum(axis=0), 0, atol=1e-12)
    assert np.abs(result.dp).max() > 0.05


@pytest.mark.parametrize(("distance", "closing"), [(5.2, 2.0), (2.9, -2.0), (4.3, 1.5)])
def test_pairs_that_cross_the_cutoffs_within_a_step(backend, oracle, distance, closing):
    (make, rounding), stored = backend, random_explicit(3)
    stepper, request = make(stored), dimer(distance, closing)
    for _ in range(3):  # The lists now expect atoms at rest.
        stepper.step(dimer(distance, 0.0))
    result, wide = stepper.step(request), oracle(stored)
    wide.margin = 5.0
    np.testing.assert_allclose(result.dp, Stepper(wide).step(request).dp, atol=10 * rounding)
    stored.weights["pairs.control_points"][...] = 0
    assert np.abs(result.dp - make(stored).step(request).dp).max() > 100 * rounding


@pytest.mark.parametrize(("distance", "closing"), [(1.0, 0.9), (4.0, 8.0), (3.0, 1e6)])
def test_atoms_that_are_shot_at_each_other_fail_the_step(backend, distance, closing):
    stepper = backend[0](random_explicit(3))
    (result,) = stepper.step_batch([dimer(distance, closing)])
    assert result.status is Status.UNTRUSTED and result.strangeness > 1
    assert np.isfinite([result.dq, result.dp]).all()
    with pytest.raises(SolverError, match="cannot vouch for this step: atom [01] "):
        stepper.step(dimer(distance, closing))
    assert stepper.step(dimer(2.5, 0.1)).strangeness < 1


@pytest.mark.parametrize(("distance", "closing"), [(9.0, 0.2), (1.3, 0.0)], ids=["start", "end"])
def test_an_atom_that_is_too_fast_at_either_end_fails_the_step(backend, distance, closing):
    stored, request = random_explicit(3), dimer(distance, closing)
    end = request.momenta + backend[0](stored).step(request).dp
    stored.weights["most_kinetic"][...] = (end[0] ** 2).sum() / (2 * request.masses[0]) / 1.5
    (result,) = backend[0](stored).step_batch([request])
    assert result.status is Status.UNTRUSTED and result.strangeness == pytest.approx(1.5, rel=1e-4)


def test_atoms_on_one_spot_give_no_finite_step_and_spoil_no_other_system(backend):
    stepper = backend[0](random_explicit(3))
    spoiled, sound = stepper.step_batch([dimer(0.0, 0.0), dimer(2.5, 0.1)])
    assert spoiled.status is Status.NOT_FINITE
    np.testing.assert_allclose(sound.dp, stepper.step(dimer(2.5, 0.1)).dp, atol=1e-12)


def test_repeats_are_the_steps_one_by_one_while_the_lists_run_out(backend):
    make, rounding = backend
    stored, count = random_explicit(4, numbers=(8, 13)), 24
    stored.weights["pairs.nearest"] /= 2
    stepper = make(stored)
    state = random_request(4, "triclinic", species=1, atoms=8)
    state = replace(
        state, numbers=np.full(8, 8), masses=np.full(8, 15.999), momenta=16 * state.momenta
    )
    whole = stepper.step(replace(state, timestep=count * TIMESTEP, repeat=count))
    steps = []
    for _ in range(count):
        steps.append(stepper.step(state))
        state = advanced(state, steps[-1])
    assert np.linalg.norm(whole.dq, axis=1).max() > 1.5 and whole.evaluations == count
    for name in ("dq", "dp", "impulse"):
        total = sum(getattr(step, name) for step in steps)
        np.testing.assert_allclose(getattr(whole, name), total, atol=1e3 * rounding)
    strangest = max(steps, key=lambda step: step.strangeness)
    assert (whole.gap, whole.strangeness) == pytest.approx((steps[-1].gap, strangest.strangeness))


def test_the_same_bits_for_any_threads_and_any_history(native):
    stored, request = random_explicit(5), random_request(2, "triclinic", atoms=700)
    model, found = native(stored), set()
    for threads, speed in ((1, 0.0), (2, 3.0), (3, 1.0), (8, 0.1)):
        model.use_threads(threads)
        Stepper(model).step_batch([replace(request, momenta=speed * request.momenta)])
        (result,) = Stepper(model).step_batch([request])
        found.add((np.concatenate([result.dq, result.dp, result.impulse]).tobytes(), result.gap))
    assert len(found) == 1


def test_solver_options_change_nothing_and_give_one_warning(backend):
    stepper, request = backend[0](random_explicit(6)), random_request(0, "triclinic")
    plain = stepper.step(request)
    options = [SolverSettings(iterations=0), SolverSettings("anderson", 1e-9)]
    results = [stepper.step(replace(request, settings=each, reversible=True)) for each in options]
    assert [len(result.warnings) for result in (plain, *results)] == [0, 1, 0]
    for result in results:
        np.testing.assert_allclose(result.dp, plain.dp, atol=1e-14)


@pytest.mark.parametrize("name", ["auto", "torch"])
def test_it_is_its_own_direct_model_and_no_others(tmp_path, name):
    explicit, implicit = tmp_path / "explicit", tmp_path / "implicit"
    write_stored(explicit, random_explicit(0))
    write_stored(implicit, random_stored(0))
    assert load_model(None, explicit, backend=name).info.explicit
    assert load_model(explicit, explicit, backend=name).info.explicit
    for pair in ((explicit, implicit), (implicit, explicit)):
        with pytest.raises(ModelError, match="explicit is explicit: it needs no guess"):
            load_model(*pair, backend=name)
