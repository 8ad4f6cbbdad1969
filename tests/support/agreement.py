"""Whether two ways of running a model give the same step."""

from dataclasses import replace

import numpy as np
import pytest

from ipi_symplectic.units import FS

#: One whole fixed-point update returns S³'s derivatives at the guess's midpoint, and nothing else.
DERIVATIVES = {"solver": "fixed_point", "mixing": 1.0, "iterations": 1}


def assert_same(model, reference, request, tolerance=5e-5):
    """Compare what the networks add to free flight, which would hide an error of theirs."""
    (ours,), (theirs,) = (each.advance([request], closest=True) for each in (model, reference))
    assert (ours.status, ours.evaluations) == (theirs.status, theirs.evaluations)
    momenta = request.momenta * (1 if request.free is None else request.free)
    reach = request.timestep * FS / request.masses[:, None]
    for name in ("guess", "change"):
        parts = [getattr(step, name) for step in (ours, theirs)]
        found, expected = ([dq - reach * (momenta + dp / 2), reach * dp] for dq, dp in parts)
        rounding = 3e-7 * np.abs(reach * momenta).max()
        for a, b in zip(found, expected, strict=True):
            np.testing.assert_allclose(a, b, atol=tolerance * np.abs(b).max() + rounding, rtol=0)
    if request.impulse:
        scale = np.abs(theirs.impulse).max()
        np.testing.assert_allclose(ours.impulse, theirs.impulse, atol=tolerance * scale, rtol=0)
    return ours, theirs


def assert_same_with_gauges(model, reference, request):
    """Also compare the gaps, the strangest atom and the shortest distances within the cut-off."""
    request = replace(request, gaps=True)
    ours, theirs = assert_same(model, reference, request)
    if (each := theirs.measured_gaps(request)) is not None:
        np.testing.assert_allclose(ours.measured_gaps(request), each, rtol=1e-2, atol=1e-4)
    gaps = [step.measured_gap(request) for step in (ours, theirs)]
    assert gaps[0] == pytest.approx(gaps[1], rel=1e-3, abs=1e-5)
    assert (ours.atom, ours.strangeness) == pytest.approx((theirs.atom, theirs.strangeness), 1e-3)
    near = [np.minimum(step.closest, 4.0) for step in (ours, theirs)]
    np.testing.assert_allclose(*near, atol=1e-4)
    return ours, theirs
