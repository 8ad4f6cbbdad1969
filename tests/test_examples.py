"""The examples' building blocks; their long runs are not part of the tests."""

import ast
import importlib
from pathlib import Path

import numpy as np
import pytest
import torch
from ase.build import bulk
from ase.neighborlist import neighbor_list

import ipi_symplectic
import ipi_symplectic.ase
from ipi_symplectic import read_run
from ipi_symplectic.analysis import report
from ipi_symplectic.data.protocol import VERLET_STEPS_PER_PERIOD
from ipi_symplectic.demo.comparison import SYSTEMS
from ipi_symplectic.models.catalogue import shipped_models
from ipi_symplectic.models.storage import read_stored

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return importlib.import_module


def test_the_examples_import_only_public_names():
    modules = (ipi_symplectic, ipi_symplectic.ase)
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    imported = set()
    for path in EXAMPLES.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                imported |= {start + alias.name for alias in node.names}
    ours = {name for name in imported if name.startswith("ipi_symplectic")}
    assert len(ours) > 10 and ours - public == set()


def test_every_example_and_public_name_loads(example):
    assert all(example(path.stem) for path in EXAMPLES.glob("*.py"))
    assert all(getattr(ipi_symplectic, name).__doc__ for name in ipi_symplectic.__all__)


def test_what_the_examples_state_for_themselves_is_what_the_package_has(example):
    study, model = example("study"), shipped_models()["al-emt-30fs-explicit"]
    for name in ("DRIFT", "EVALUATIONS", "FAILURES"):
        assert getattr(study, name) == getattr(report, name)
    assert study.POTENTIAL_BIAS == study.POTENTIAL + report.BIAS
    assert example("materials").VERLET_STEPS_PER_PERIOD == VERLET_STEPS_PER_PERIOD
    assert study.model_record(model)["training"] == read_stored(model).training
    for name in ("argon", "water"):
        assert study.liquid(name) == SYSTEMS[name].atoms()


def test_the_universal_studys_structures(example):
    built = {name: make() for name, make in example("universal").MATERIALS.items()}
    formulas = [atoms.get_chemical_formula(empirical=True) for atoms in built.values()]
    assert formulas[:5] == ["Al", "H2O", "AsGa", "BaO3Ti", "Li3PS4"]
    assert len(set(built["HEA"].numbers)) == 5
    sulphide = built["Li3PS4"]
    first, second, distances = neighbor_list("ijd", sulphide, 2.9)
    assert (np.bincount(first) == 4).all() and distances.min() > 1.9
    assert ((sulphide.numbers[first] == 16) != (sulphide.numbers[second] == 16)).all()


@pytest.mark.parametrize(
    ("name", "energy"), [("one-body", 0.5 - 1.25**-0.5), ("three-body", 0.375 - 3**0.5)]
)
def test_the_orbits_reference_conserves_its_known_energy(example, name, energy):
    problem = example("orbits").PROBLEMS[name]
    np.testing.assert_allclose(problem.energy(problem.verlet(1e-3, 500)), energy, atol=1e-6)


def test_the_order_tells_a_turned_crystal_from_a_glass(example):
    order = example("gete_relaxation").order
    atoms = bulk("GeTe", "rocksalt", a=6.17, cubic=True).repeat((3, 3, 4))
    atoms.rotate(25, (1, 2, 3), rotate_cell=True)
    assert order(atoms) == pytest.approx(1)
    atoms.rattle(2.0, seed=0)
    assert order(atoms) < 0.25


def test_the_orbits_map_is_reversible_for_any_weights(example):
    orbits = example("orbits")
    torch.manual_seed(0)
    networks = {"direct": orbits.perceptron(4, 4), "action": orbits.perceptron(4, 1)}
    networks = {name: [2 * w.double() for w in weights] for name, weights in networks.items()}
    settings = orbits.SolverSettings(tolerance=1e-12, max_iterations=200)
    there = orbits.run(
        orbits.Problem([[[0.5, 1.0]], [[0.0, 1.0]]], 0.001, 0, 64, 3), networks, settings
    )
    turned = (there[-1] * [[[1]], [[-1]]]).tolist()
    back = orbits.run(orbits.Problem(turned, 0.001, 0, 64, 3), networks, settings)
    assert np.abs(there[-1] - there[0]).max() > 1e-2
    np.testing.assert_allclose(back[::-1] * [[[1]], [[-1]]], there, atol=1e-9)


@pytest.mark.slow
def test_the_study_of_materials_compares_runs_from_one_state(example, tmp_path, monkeypatch):
    runs = example("materials_runs")
    # A run has a pace only if it outlasts two of the launcher's looks at its output.
    brief = {"SPECTRUM_STEPS": 10, "TURNS": 1, "TIMED_LONG_STEPS": 2000, "TIMED_VERLET_STEPS": 400}
    for name, value in (brief | {"FIRST_STEPS": 10, "WARM_UP": 600.0}).items():
        monkeypatch.setattr(runs, name, value)
    atoms = bulk("Al", cubic=True).repeat(2)
    material = example("materials_cells").Material(atoms, atoms, 6.0, 0.6)
    model = example("study").Learned(Path("al-emt-30fs"), 30.0, explicit=False)
    comparison = runs.Comparison(tmp_path, material, model, "emt")
    comparison.warm_up()
    found = comparison.judge(comparison.run_all({"Verlet": 0.6, "symplectic": 1.2}))
    verlet, learned = (read_run(tmp_path / method).positions for method in ("Verlet", "symplectic"))
    np.testing.assert_allclose(verlet.times, [0, 0.3, 0.6], atol=1e-6)
    np.testing.assert_allclose(learned.times, [0, 0.3, 0.6, 0.9, 1.2], atol=1e-6)
    np.testing.assert_allclose(learned.vectors[0], verlet.vectors[0], atol=1e-6)
    # Spectra can be compared only if both runs are sampled alike.
    exact, long = (found[f"{method}-spectrum"].run.momenta for method in ("Verlet", "symplectic"))
    np.testing.assert_allclose(long.times, exact.times, atol=1e-6)
    example("materials_figure").draw({"Al": found}, tmp_path / "figure.png")
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
    assert comparison.speeds() == comparison.speeds(), "finished turns must not be timed again"
