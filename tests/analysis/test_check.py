"""``check`` passes sound models, and names the flaw of each model that is broken on purpose."""

import json

import ase.io
import pytest
from ase import Atoms
from support.commands import command
from support.metatomic_models import oscillator_file
from support.networks import aluminium

from ipi_symplectic.analysis.check import CheckOptions, check_model

ATOMS = Atoms("Al4", [[0.6, 0, 0], [0, 0.6, 0], [0, 0, 0.6], [0, 0, 0]])


@pytest.mark.parametrize(
    ("flaws", "options", "failed"),
    [
        ({"mixed": 0.02}, {}, set()),
        ({"odd": 0.05}, {}, set()),
        ({"odd": 0.05}, {"symmetrize": False}, {"reversibility"}),
        ({"mixed": 0.02, "scale": 1.3}, {}, {"symplecticity"}),
        ({"centred": False}, {}, {"momentum"}),
        ({"scale": float("nan")}, {}, {"structure", "convergence"}),
    ],
)
@pytest.mark.slow
def test_flaws_of_metatomic_models(tmp_path, flaws, options, failed):
    path = oscillator_file(tmp_path / "s.pt", **{"phase": 0.3, "centred": True} | flaws)
    findings = check_model(str(path), ATOMS, CheckOptions(steps=60, **options))
    assert {finding.name for finding in findings if not finding.passed} == failed


def test_a_model_that_heats_is_caught_by_its_drift(tmp_path):
    """Springs that push apart make a perfectly symplectic map, whose kinetic energy runs away."""
    path = oscillator_file(tmp_path / "s.pt", phase=0.02, centred=True, scale=-0.1)
    findings = check_model(str(path), ATOMS, CheckOptions(steps=100))
    assert [finding.name for finding in findings if not finding.passed] == ["drift"]


@pytest.mark.slow
def test_the_command_on_a_good_and_a_bad_model(tmp_path):
    ase.io.write(tmp_path / "al.xyz", aluminium())
    said = command("check al-emt-30fs al.xyz --steps 60 --json", tmp_path)
    report, _ = json.JSONDecoder().raw_decode(said)  # A note on the device may follow.
    assert report["passed"] and len(report["checks"]) == 5
    assert "from emt" in report["checks"]["drift"]["detail"]
    ase.io.write(tmp_path / "four.xyz", ATOMS)
    oscillator_file(tmp_path / "s.pt")
    assert "The model fails: momentum." in command("check s.pt four.xyz --steps 30", tmp_path, 3)


@pytest.mark.slow
def test_an_explicit_model_passes_with_no_word_of_a_solve():
    findings = check_model("al-emt-30fs-explicit", aluminium(), CheckOptions(steps=60))
    assert len(findings) == 5 and all(finding.passed for finding in findings)
    assert not any("solve" in finding.detail or "S³" in finding.detail for finding in findings)
