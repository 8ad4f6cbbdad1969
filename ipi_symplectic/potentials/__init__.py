"""Ordinary potentials, as ASE calculators, by the name that ``--calculator`` takes."""

import importlib
import sys
import warnings
from pathlib import Path

from ase.calculators.calculator import BaseCalculator

from ipi_symplectic.errors import InputError, ModelError

NAMES = ("emt", "lj", "qtip4pf", "sevennet")


def load_calculator(spec: str, device: str = "cpu") -> BaseCalculator:
    """Build the calculator for a built-in name, a metatomic file or ``module:callable``."""
    match spec.strip().lower():
        case "emt":
            from ase.calculators.emt import EMT

            return EMT()
        case "lj":
            from ipi_symplectic.potentials.lennard_jones import Argon

            return Argon()
        case "qtip4pf":
            from ipi_symplectic.potentials.qtip4pf import QTip4pF

            return QTip4pF()
        case "sevennet":
            return _sevennet(device)
    if Path(spec).is_file():
        return _metatomic(spec, device)
    if ":" in spec:
        return _from_callable(spec)
    raise InputError(
        f"the calculator must be {', '.join(NAMES)}, an existing metatomic file or "
        f"module:callable, got {spec!r}"
    )


def _sevennet(device: str) -> BaseCalculator:
    try:
        from sevenn.calculator import SevenNetCalculator
    except ImportError as error:
        raise InputError("the sevennet calculator needs a package: pip install sevenn") from error
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No tensor product accelerator")
        calculator = SevenNetCalculator("7net-0", device=device)
    calculator.model.requires_grad_(False)
    return calculator


def _metatomic(path: str, device: str) -> BaseCalculator:
    from metatomic.torch import load_atomistic_model
    from metatomic_ase import MetatomicCalculator

    try:
        model = load_atomistic_model(path)
    except (RuntimeError, ValueError) as error:
        raise ModelError(f"{path} is not an exported metatomic model: {error}") from error
    if not any(name.split("/")[0] == "energy" for name in model.capabilities().outputs):
        raise ModelError(f"{path} has no energy output; a long-step model goes after --model")
    return MetatomicCalculator(model, device=None if device == "auto" else device)


def _from_callable(spec: str) -> BaseCalculator:
    module_name, _, name = spec.rpartition(":")
    # A console script, unlike `python script.py`, does not search the user's own folder.
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        calculator = getattr(importlib.import_module(module_name.removesuffix(".py")), name)()
    except Exception as error:
        raise InputError(
            f"cannot build the calculator {spec!r} ({type(error).__name__}: {error}); it must name "
            "an importable module and a callable that takes no arguments"
        ) from error
    if not hasattr(calculator, "get_forces"):
        raise InputError(f"{spec} must return an ASE calculator, got {type(calculator).__name__}")
    return calculator
