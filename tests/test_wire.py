"""The encoding of steps, through i-PI's own parser of extras."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from ipi.interfaces.utils import parse_extra

from ipi_symplectic import wire
from ipi_symplectic.errors import InputError, ModelError, WireError
from ipi_symplectic.step import Baseline, SolverSettings, Status, StepRequest, StepResult

quickly = settings(max_examples=60, derandomize=True, deadline=None, database=None)
solvers = st.builds(
    SolverSettings,
    solver=st.sampled_from(["preconditioned", "anderson"]),
    tolerance=st.floats(1e-14, 1),
    max_iterations=st.integers(1, 10**6),
    iterations=st.none() | st.integers(0, 99),
    mixing=st.none() | st.floats(0.01, 1),
    history=st.none() | st.integers(1, 100),
)


def request(n=3, fixed=False, **options):
    rng = np.random.default_rng(n)
    free = np.append(rng.random(3 * n - 1) < 0.5, False).reshape(n, 3) if fixed else None
    arrays = rng.random(n) + 1, rng.normal(size=(3, 3)), *rng.normal(size=(2, n, 3))
    return StepRequest(rng.integers(1, 119, n), *arrays, 0.1 * n, free=free, **options)


def reply(forces, extras):
    return [0.0, forces.ravel(), np.zeros((3, 3)), parse_extra(extras)]


def assert_same(first, second):
    for field in dataclasses.fields(first):
        np.testing.assert_array_equal(getattr(first, field.name), getattr(second, field.name))


@quickly
@given(st.integers(1, 9), st.integers(0, 12), solvers, st.tuples(*[st.booleans()] * 4))
def test_a_request_arrives_bit_for_bit(n, padding, solver, flags):
    sent = request(
        n, flags[0], settings=solver, impulse=flags[1], reversible=flags[2], gaps=flags[3]
    )
    data = wire.encode_request(sent, padding)
    assert data.shape == (3 * wire.rows_for(max(n, padding)),)
    assert_same(wire.decode_request(data), sent)


@pytest.mark.parametrize("impulse", [None, np.arange(9.0).reshape(3, 3)])
@pytest.mark.parametrize("status", Status)
def test_a_result_arrives_bit_for_bit(status, impulse):
    dq, dp = np.random.default_rng(0).normal(size=(2, 4, 3))
    sent = StepResult(dq, dp, status, 7, 1e-5, impulse, ("0.5 Å apart", 'too "hot"'))
    checks = {"outside": {"volume": "7 Å³"}, "gap": 0.02, "baseline": Baseline(1, 2, 3, 4, 5)}
    checks |= {"atom": 3, "strangeness": 0.25, "gaps": dq[:, 0] if status else None}
    sent = dataclasses.replace(sent, **checks)
    assert_same(wire.decode_result(reply(*wire.encode_result(sent, wire.rows_for(6))), 4), sent)


def test_an_error_keeps_its_kind_and_words_whatever_the_version():
    forces, extras = wire.encode_error(ModelError("no S³ for Å"), 1)
    forces[0, 1] += 1
    with pytest.raises(ModelError, match="no S³ for Å"):
        wire.decode_result(reply(forces, extras), 5)


def test_a_repeat_arrives():
    assert_same(wire.decode_request(wire.encode_request(request(repeat=7))), request(repeat=7))


@pytest.mark.parametrize("other", [1, 3, 9])
def test_each_side_names_another_version(other):
    data = wire.encode_request(request(repeat=7))
    data[1] = other
    with pytest.raises(WireError, match=f"version {other} and the driver version 4: install the"):
        wire.decode_request(data)
    forces, _ = wire.encode_result(StepResult(*np.ones((2, 1, 3)), Status.SOLVED, 1, 0.0), 10)
    forces[0, 1] = other
    with pytest.raises(WireError, match=f"version 4 and the driver version {other}: install the"):
        wire.decode_result(reply(forces, ""), 1)


@pytest.mark.parametrize("value", [np.nan, np.inf, -2.0, 2.5, 1e300])
@pytest.mark.parametrize("place", [2, 4, 5, 7, 8, 10, 11, -1, -3])
def test_a_damaged_count_or_code_is_refused(place, value):
    data = wire.encode_request(request())
    data[place] = value
    with pytest.raises((WireError, InputError), match="must be"):
        wire.decode_request(data)


def test_more_atoms_than_rows_are_refused():
    with pytest.raises(WireError, match="number of atoms"):
        wire.decode_request(wire.encode_request(request())[:-3])
