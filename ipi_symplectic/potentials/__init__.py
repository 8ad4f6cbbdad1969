"""Ordinary potentials, as ASE calculators, by the name that ``--calculator`` takes."""

import ast
import importlib
import re
import sys
import warnings
from pathlib import Path
from typing import Any

from ase.calculators.calculator import BaseCalculator

from ipi_symplectic.errors import InputError, ModelError

NAMES = ("emt", "lj", "qtip4pf", "sevennet")
#: These need no torch, cost nothing to try on a few atoms, and each knows only some elements.
CHEAP = ("emt", "lj", "qtip4pf")
_NEP = "nep:"


def calculator_name(spec: str) -> str:
    """Return the name under which data sets and models record a potential, with no folder."""
    if spec.startswith(_NEP):
        return _NEP + Path(spec.removeprefix(_NEP)).name
    return re.sub(r"[^\s(='\"]*/", "", spec) if spec.endswith(")") else Path(spec).name


def is_built_in(spec: str) -> bool:
    """Say whether a potential is one of ours, with no scratch files, GPU or global settings."""
    return spec.strip().lower() in CHEAP or (spec.startswith(_NEP) and not _is_users_module(spec))


def load_calculator(spec: str, device: str = "cpu") -> BaseCalculator:
    """Build the calculator for a built-in name, ``nep:FILE``, a metatomic file or a callable."""
    match spec.strip().lower():
        case "emt":
            from ase.calculators.emt import EMT

            return EMT()
        case "lj":
            from ipi_symplectic.potentials.pair_sums import Argon

            return Argon()
        case "qtip4pf":
            from ipi_symplectic.potentials.qtip4pf import QTip4pF

            return QTip4pF()
        case "sevennet":
            return _sevennet(device)
    if Path(spec).is_file():
        return _metatomic(spec, device)
    if spec.startswith(_NEP) and not _is_users_module(spec):
        from ipi_symplectic.potentials.nep import Nep

        return Nep(Path(spec.removeprefix(_NEP)).expanduser())
    if ":" in spec:
        return _from_callable(spec)
    raise InputError(
        f"the calculator must be {', '.join(NAMES)}, nep:FILE, an existing metatomic file or "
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
    # metatomic's files are TorchScript, and from torch 2.14 its own import warns of that.
    warnings.filterwarnings("ignore", r"`torch\.jit\.\w+` is deprecated")
    from metatomic.torch import load_atomistic_model
    from metatomic_ase import MetatomicCalculator

    try:
        model = load_atomistic_model(path)
    except (RuntimeError, ValueError) as error:
        raise ModelError(f"{path} is not an exported metatomic model: {error}") from error
    if not any(name.split("/")[0] == "energy" for name in model.capabilities().outputs):
        raise ModelError(f"{path} has no energy output; a long-step model goes after --model")
    return MetatomicCalculator(model, device=None if device == "auto" else device)


def _is_users_module(spec: str) -> bool:
    """Say whether ``nep:NAME`` means a callable in the user's own ``nep.py``."""
    return Path("nep.py").is_file() and not Path(spec.removeprefix(_NEP)).expanduser().is_file()


def _from_callable(spec: str) -> BaseCalculator:
    place, bracket, rest = spec.strip().partition("(")
    module_name, _, name = place.rpartition(":")
    keywords = _keywords(bracket + rest, spec) if bracket else {}
    # A console script, unlike `python script.py`, does not search the user's own folder.
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        make = getattr(importlib.import_module(module_name.removesuffix(".py")), name.strip())
        calculator = make(**keywords)
    except Exception as error:
        raise InputError(
            f"cannot build the calculator {spec!r} ({type(error).__name__}: {error}); it must name "
            "an importable module and a callable, with any arguments as in module:name(key=value)"
        ) from error
    if not hasattr(calculator, "get_forces"):
        raise InputError(f"{spec} must return an ASE calculator, got {type(calculator).__name__}")
    return calculator


def _keywords(brackets: str, spec: str) -> dict[str, Any]:
    """Read ``(key=value, ...)``. The values are Python literals or bare words; no code is run."""
    try:
        call = ast.parse(f"make{brackets}", mode="eval").body
        if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name) or call.args:
            raise ValueError(brackets)
        return {
            str(word.arg): word.value.id
            if isinstance(word.value, ast.Name)
            else ast.literal_eval(word.value)
            for word in call.keywords
        }
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError) as error:
        raise InputError(
            f"cannot read the arguments of {spec!r}; write each as key=value, with quotes around "
            "text, as in \"module:name(path='my.model', cutoff=5.0)\""
        ) from error
