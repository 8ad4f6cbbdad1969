"""Whole requests on the kernels: repeats, batches, bits, and rows or searches that fall short."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from support.agreement import assert_same, assert_same_with_gauges
from support.kernels import TIMESTEP, dimer, random_explicit, random_request, random_stored

from ipi_symplectic import InputError, Status, Stepper
from ipi_symplectic.models.gpu import batch, explicit, implicit, ledger
from ipi_symplectic.models.gpu import model as gpu_model

KINDS = {"explicit": random_explicit, "implicit": random_stored}


@pytest.fixture(scope="module", params=KINDS)
def stored(request):
    return KINDS[request.param](3, species=1, radial=4)


@pytest.fixture(scope="module")
def oxygen(kernels, oracle):
    """Both models of a random explicit step that knows hydrogen and oxygen."""
    return kernels(random_explicit(3)), oracle(random_explicit(3))


def repeated(request, count):
    return replace(request, timestep=count * TIMESTEP, repeat=count)


def bits(result):
    numbers = result.status, result.evaluations, result.gap, result.atom, result.strangeness
    return np.concatenate([result.dq, result.dp, result.impulse]).tobytes(), numbers


def test_repeats_are_those_of_plain_torch(kernels, oracle, stored):
    request = repeated(random_request(0, "triclinic", 1, tolerance=1e-5), 3)
    ours, theirs = (Stepper(load(stored)).step_batch([request])[0] for load in (kernels, oracle))
    for name in ("dq", "dp", "impulse"):
        expected = getattr(theirs, name)
        np.testing.assert_allclose(getattr(ours, name), expected, atol=3e-5 * abs(expected).max())
    np.testing.assert_allclose(ours.dp.sum(axis=0), 0, atol=1e-12)
    assert (ours.status, ours.evaluations, ours.atom) == (
        theirs.status,
        theirs.evaluations,
        theirs.atom,
    )
    assert (ours.gap, ours.strangeness) == pytest.approx((theirs.gap, theirs.strangeness), rel=1e-2)


def test_the_same_bits_alone_in_a_batch_and_after_any_history(kernels, stored):
    request = repeated(random_request(1, "triclinic", 1), 2)
    alone = bits(Stepper(kernels(stored)).step_batch([request])[0])
    hot = replace(request, momenta=3 * request.momenta)
    denser = replace(request, cell=0.7 * request.cell, positions=0.7 * request.positions)
    stepper = Stepper(kernels(stored))
    assert bits(stepper.step_batch([hot, request, denser])[1]) == alone
    assert bits(stepper.step_batch([request, denser, hot])[0]) == alone


def test_rows_that_overflow_are_made_longer(kernels, stored, monkeypatch):
    request = random_request(2, "triclinic", 1, atoms=27)
    (expected,) = Stepper(kernels(stored)).step_batch([request])
    monkeypatch.setattr(gpu_model, "_FIRST_REACH", 0.1)
    model = kernels(stored)
    assert bits(Stepper(model).step_batch([request])[0]) == bits(expected)
    assert [program.batch.room.neighbours > 16 for program in model._programs.values()] == [True]


def test_sheets_in_several_chunks_give_the_same_bits(kernels, monkeypatch):
    stored = random_stored(3, species=1, layers=2)
    request = random_request(2, "triclinic", 1, atoms=20, iterations=1)
    (expected,) = Stepper(kernels(stored)).step_batch([request])
    monkeypatch.setattr(batch, "_MOST_BYTES", 1)
    model = kernels(stored)
    assert bits(Stepper(model).step_batch([request])[0]) == bits(expected)
    (program,) = model._programs.values()
    assert len(list(program.batch.chunks(model._kind.sheet))) == 2


def test_a_search_that_falls_short_is_made_again(kernels, oracle, monkeypatch):
    """Fast atoms meet in a pair kick from beyond the cut-off of the first search."""
    stored, request = random_explicit(3), dimer(3.25, -2.6)
    monkeypatch.setattr(explicit.ExplicitKind, "caution", 0.0)
    ours, _ = assert_same(kernels(stored), oracle(stored), request)
    assert abs(ours.change[1]).max() > 1e-4


def test_a_solve_that_leaves_its_search_is_made_again(kernels, oracle, monkeypatch):
    stored, request = random_stored(3, species=1), random_request(3, "triclinic", 1, atoms=27)
    monkeypatch.setattr(implicit.ImplicitKind, "caution", 0.0)
    model = kernels(stored)
    assert_same(model, oracle(stored), request)
    (program,) = model._programs.values()
    assert program.batch.host.ledger[0, ledger.MARGIN.value] > 0.01


@pytest.mark.slow
def test_a_system_of_many_bins_and_several_blocks(kernels, oracle):
    stored, request = random_explicit(4, 1, radial=4), random_request(4, "slab", 1, atoms=220)
    assert_same_with_gauges(kernels(stored, size="large"), oracle(stored), request)


def test_atoms_that_are_far_apart_are_no_neighbours(oxygen):
    """Places repeat every 256 Å, and an open direction folds its bins."""
    for distance in (256.0 + 2.0, 256e5 + 2.0):
        (result,) = Stepper(oxygen[0]).step_batch([dimer(distance, 0.1)])
        assert result.status is Status.SOLVED and not result.dp.any()


def test_forces_of_any_size_do_not_overflow_a_sum(kernels, oracle):
    stored, request = random_explicit(5, species=1), random_request(5, "triclinic", 1)
    stored.weights["network.energy_scale"] *= 1e6
    heavy = replace(request, masses=1e6 * request.masses, momenta=1e6 * request.momenta)
    ours, _ = assert_same(kernels(stored), oracle(stored), heavy)
    assert abs(ours.change[1]).max() > 1e3


@pytest.mark.parametrize(("distance", "closing"), [(1.0, 0.9), (4.0, 8.0), (3.0, 1e6)])
def test_atoms_that_are_shot_at_each_other_fail_the_step(oxygen, distance, closing):
    (result,) = Stepper(oxygen[0]).step_batch([dimer(distance, closing)])
    assert result.status is Status.UNTRUSTED and result.strangeness > 1
    assert np.isfinite([result.dq, result.dp]).all()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_nan_ends_that_system_alone(kernels, kind):
    stepper = Stepper(kernels(KINDS[kind](3)))
    sound, spoiled = (repeated(dimer(*state), 2) for state in ((2.5, 0.1), (0.0, 0.0)))
    first, second = stepper.step_batch([spoiled, sound])
    assert first.status is Status.NOT_FINITE and first.evaluations == 1
    assert second.status is Status.SOLVED
    assert bits(stepper.step_batch([sound, sound])[0]) == bits(second)


def test_a_batch_may_mix_compositions_and_fixed_atoms(oxygen):
    requests = [random_request(seed, "triclinic") for seed in (0, 1, 0)]
    requests[2] = replace(requests[2], free=np.arange(33).reshape(11, 3) > 8)
    assert np.count_nonzero(requests[0].numbers == 1) != np.count_nonzero(requests[1].numbers == 1)
    for ours, theirs in zip(*(model.advance(requests, False) for model in oxygen), strict=True):
        np.testing.assert_allclose(ours.change, theirs.change, atol=1e-5)


def test_a_cell_in_the_wrong_unit_is_refused(oxygen):
    request = random_request(0, "triclinic")
    with pytest.raises(InputError, match="too dense"):
        oxygen[0].advance([replace(request, cell=0.05 * request.cell)], False)


def test_too_little_memory_is_an_error_after_which_the_model_still_works(kernels, monkeypatch):
    def full(*_):
        raise torch.OutOfMemoryError

    stepper, request = Stepper(kernels(random_explicit(3, species=1))), random_request(0, "wire", 1)
    (before,) = stepper.step_batch([request])
    with monkeypatch.context() as patch, pytest.raises(MemoryError, match="a step of 22 atoms"):
        patch.setattr(batch.Batch, "field", full)
        stepper.step_batch([request, request])
    assert bits(stepper.step_batch([request])[0]) == bits(before)
