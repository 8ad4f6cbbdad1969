"""Each case must give its reference files again."""

import cases
import numpy as np
import pytest


@pytest.mark.slow
@pytest.mark.parametrize("case", cases.CASES, ids=lambda case: case.name)
def test_the_outputs_match_the_references(case, tmp_path):
    checks = cases.read_checks(case)
    assert checks
    cases.run(case, tmp_path)
    for name, form in checks.items():
        expected = cases.read_numbers(case / name, form)
        found = cases.read_numbers(tmp_path / name.removeprefix("ref_"), form)
        assert expected.size and found.shape == expected.shape, name
        # Against each column's size, since values pass through zero. xyz files hold six digits.
        scale = np.abs(expected).max(axis=0) + 1e-9
        np.testing.assert_allclose(found / scale, expected / scale, rtol=0, atol=2e-5, err_msg=name)
