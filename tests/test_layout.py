"""Imports point one way, and the i-PI side needs no torch."""

import ast
import sys
from pathlib import Path

import ipi_symplectic

ROOT = Path(ipi_symplectic.__file__).parent
#: A part may import the parts of lower layers. Modules that are not named are shared by all.
LAYERS = [
    {"io", "solver"},
    {"models", "potentials"},
    {"stepper", "data"},
    {"drivers", "analysis", "lammps"},
    {"launch", "training"},
    {"learning", "demo", "doctor"},
    {"cli", "ase"},
    {"__main__"},
]
RANK = {part: rank for rank, parts in enumerate(LAYERS, start=1) for part in parts}
IPI_SIDE = {"motion": set(), "inputs": {"motion"}}
#: What runs inside i-PI may import the parts below this layer.
RANK_OF_IPI_SIDE = RANK["drivers"]


def imports():
    """Yield each source file, its part of the package, and a dotted name that it imports."""
    for path in ROOT.rglob("*.py"):
        part = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, part, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import, which this test cannot see"
                yield from ((path, part, f"{node.module}.{alias.name}") for alias in node.names)


def test_imports_point_one_way():
    seen = 0
    for path, part, name in imports():
        package, target = [*name.split("."), ""][:2]
        if package != "ipi_symplectic" or target == part or part == "__init__":
            continue
        seen += 1
        if target in IPI_SIDE:
            assert target in IPI_SIDE.get(part, ()), f"{path} imports {name}"
        elif target in RANK:
            own = RANK_OF_IPI_SIDE if part in IPI_SIDE else RANK.get(part, 0)
            assert RANK[target] < own, f"{path} imports {name}"
    assert seen > 100


def test_mechanics_needs_only_numpy_and_the_plainest_modules():
    allowed = {"mechanics", "step", "units", "blas"}
    names = [name.split(".") for _, part, name in imports() if part == "mechanics"]
    outside = {name[0] for name in names} - sys.stdlib_module_names
    assert outside == {"numpy", "ipi_symplectic"}
    assert {name[1] for name in names if name[0] == "ipi_symplectic"} <= allowed


def test_the_kinds_of_model_are_apart():
    """Only the two files that build either kind from its model file may know both."""
    builtin, kinds = ROOT / "models" / "builtin", {"implicit", "explicit"}
    choosers = (builtin / "storage.py", builtin / "kinds.py")
    for path, _, name in imports():
        if name.startswith("ipi_symplectic.models.builtin.") and name.split(".")[3] in kinds:
            kind = name.split(".")[3]
            if path.is_relative_to(builtin):
                assert path.parent.name == kind or path in choosers, f"{path}: {name}"
            if path.is_relative_to(ROOT / "learning"):
                assert path.stem == kind, f"{path} imports {name}"


def test_shared_modules_and_the_ipi_side_do_not_import_torch():
    for path, part, name in imports():
        assert part in RANK or name.split(".")[0] != "torch", f"{path} imports {name}"
