"""Someone else's calculator, with its side effects contained and its failed calls repeated."""

import contextlib
import logging
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
from ase import Atoms
from ase.calculators.calculator import PropertyNotImplementedError

from ipi_symplectic.errors import InputError, SymplecticError
from ipi_symplectic.potentials import load_calculator

#: A call is made as it is, then with nothing cached, and then with the atoms nudged.
TRIES = 3
#: In Å. It gives a self-consistent code another start, and changes a force by about 0.01 %.
_NUDGE = 1e-5
_LOG = logging.getLogger(__name__)
_Result = TypeVar("_Result")
#: A setting of the process: a function that reads it, and one that sets it.
_Switch = tuple[Callable[[], Any], Callable[[Any], Any]]


class BadState(InputError):
    """The potential failed on one state, or its dynamics blew up; other states may be sound."""


class Guard:
    """Makes every call of one calculator.

    :param calculator: ``None`` if :meth:`load` is to build it.
    :param on_failure: takes the reason of each try that fails. By default, they are warned of.
    :ivar settings: those of the process in which the calculator differs from us.
    :ivar has_stress: ``None`` until the calculator has been asked for it.
    """

    def __init__(
        self, calculator: Any = None, on_failure: Callable[[str], None] | None = None
    ) -> None:
        self.calculator, self._on_failure = calculator, on_failure
        self.settings: dict[str, Any] = {}
        self.has_stress: bool | None = None
        self._failures, self._told_of_nan, self._attributes = 0, False, ""

    def load(self, spec: str, device: str = "cpu") -> "Guard":
        """Build the calculator of a ``--calculator``, and return this guard."""
        with _apart(self.settings):
            self.calculator = load_calculator(spec, device)
        return self

    def expect(self, attributes: str) -> None:
        """Announce the ``info`` and arrays of the next calls; ASE's cache does not see them."""
        if attributes != self._attributes:
            self._attributes = attributes
            _forget(self.calculator)

    def energy(self, atoms: Atoms) -> float:
        """Return the energy in eV."""
        return self._repeat(self._energy, atoms)

    def last_energy(self) -> float:
        """Return the energy in eV that came with the last forces, at no cost; NaN if none did."""
        for name in ("free_energy", "energy"):
            with contextlib.suppress(AttributeError, KeyError, TypeError):
                return float(self.calculator.results[name])
        return np.nan

    def forces(self, atoms: Atoms, stress: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the forces, (n, 3) in eV/Å, and −∂E/∂ε, (3, 3) in eV; NaN if that is not known."""
        if not stress or self.has_stress is False:
            return self._repeat(self._forces, atoms), np.full((3, 3), np.nan)
        try:
            return self._repeat(self._forces_and_virial, atoms)
        except BadState as error:
            if self.has_stress:
                raise
            failure = error
        # It has never given a stress, so that may be all that it fails on.
        try:
            forces = self._repeat(self._forces, atoms, tries=1)
        except BadState:
            raise failure from failure.__cause__
        with contextlib.suppress(BadState):
            return self._repeat(self._forces_and_virial, atoms, tries=1)
        self.has_stress = False
        _LOG.warning("the calculator is asked for no more stress, since %s", failure)
        return forces, np.full((3, 3), np.nan)

    def _energy(self, atoms: Atoms) -> float:
        energy = float(atoms.get_potential_energy())
        if not np.isfinite(energy):
            raise BadState("it returned an energy of NaN or infinity; look for overlapping atoms")
        return energy

    def _forces(self, atoms: Atoms) -> np.ndarray:
        forces = np.array(atoms.get_forces(), dtype=float)
        if forces.shape != (len(atoms), 3):
            raise InputError(f"the calculator gave {forces.shape} forces for {len(atoms)} atoms")
        if not np.isfinite(forces).all():
            raise BadState("it returned NaN forces; look for overlapping atoms")
        return forces

    def _forces_and_virial(self, atoms: Atoms) -> tuple[np.ndarray, np.ndarray]:
        # The stress comes first: a calculator that finds it only on demand then runs just once.
        try:
            virial = -atoms.get_volume() * np.array(atoms.get_stress(voigt=False), dtype=float)
        except PropertyNotImplementedError:
            self.has_stress = False
            return self._forces(atoms), np.full((3, 3), np.nan)
        forces, self.has_stress = self._forces(atoms), True
        if np.isfinite(virial).all():
            return forces, virial
        if not self._told_of_nan:
            self._told_of_nan = True
            _LOG.warning(
                "the calculator returned a stress of NaN. Its forces are used, but such a state "
                "has no pressure, and NPT cannot run on it"
            )
        return forces, np.full((3, 3), np.nan)

    def _repeat(self, ask: Callable[[Atoms], _Result], atoms: Atoms, tries: int = TRIES) -> _Result:
        """Ask until there is an answer. ``atoms`` has the calculator, and may be changed."""
        positions = atoms.positions.copy()
        while True:
            tries -= 1
            try:
                with _apart(self.settings):
                    return ask(atoms)
            except PropertyNotImplementedError as error:
                name = type(self.calculator).__name__
                raise InputError(f"{name} computes no forces; attach the true potential") from error
            except Exception as error:
                if isinstance(error, SymplecticError | InterruptedError):
                    if not isinstance(error, BadState):
                        raise
                    reason = str(error)
                else:
                    reason = f"{type(error).__name__}: {error}"
                self._note_failure(reason)
                _forget(self.calculator)
                atoms.positions = positions
                if not tries:
                    formula = atoms.get_chemical_formula()
                    raise BadState(f"the calculator failed on {formula}: {reason}") from error
            if tries == 1:
                atoms.positions += np.random.default_rng(0).normal(0, _NUDGE, positions.shape)

    def _note_failure(self, reason: str) -> None:
        self._failures += 1
        if self._on_failure is not None:
            self._on_failure(reason)
        elif self._failures.bit_count() == 1:
            _LOG.warning(
                f"the calculator has failed in {self._failures} of its calls so far, and each is "
                f"tried up to {TRIES} times; the last: {' '.join(reason.split())}"
            )


def _forget(calculator: Any) -> None:
    """Drop the cached results of a calculator, and of the terms of a sum."""
    with contextlib.suppress(AttributeError):
        calculator.atoms, calculator.results = None, {}
    for term in getattr(getattr(calculator, "mixer", None), "calcs", ()):
        _forget(term)


@contextlib.contextmanager
def _apart(own: dict[str, Any]) -> Iterator[None]:
    """Run a calculator's code under its ``own`` settings, note those that it changes, and undo all.

    One that makes float64 the default of torch as it loads needs that in each call too.
    """
    switches = _switches()
    ours = {name: read() for name, (read, _) in switches.items()}
    try:
        for name in own:
            if own[name] != ours[name]:
                switches[name][1](own[name])
        yield
    except SystemExit as error:
        raise InputError(
            f"the calculator tried to exit, with {error.code!r}; look at its own output"
        ) from None
    finally:
        own.clear()
        for name, (read, write) in switches.items():
            if (value := read()) != ours[name]:
                own[name] = value
                write(ours[name])


def _switches() -> dict[str, _Switch]:
    switches: dict[str, _Switch] = {
        "folder": (_folder, os.chdir),
        "floating-point errors": (np.geterr, lambda modes: np.seterr(**modes)),
        "stdout": (lambda: sys.stdout, lambda stream: setattr(sys, "stdout", stream)),
        "stderr": (lambda: sys.stderr, lambda stream: setattr(sys, "stderr", stream)),
    }
    # If our code has not imported torch, there is nothing in it to protect.
    torch: Any = sys.modules.get("torch")
    if hasattr(torch, "get_default_device"):
        switches |= {
            "dtype": (torch.get_default_dtype, torch.set_default_dtype),
            "device": (torch.get_default_device, lambda device: _set_device(torch, device)),
            "gradients": (torch.is_grad_enabled, torch.set_grad_enabled),
            "threads": (torch.get_num_threads, torch.set_num_threads),
            "determinism": (
                torch.are_deterministic_algorithms_enabled,
                torch.use_deterministic_algorithms,
            ),
        }
    return switches


def _folder() -> str:
    """Return the working folder, or the root if a calculator has left us in one that is deleted."""
    try:
        return os.getcwd()  # noqa: PTH109
    except FileNotFoundError:
        return os.sep


def _set_device(torch: Any, device: Any) -> None:
    """Naming the CPU would leave a hook that slows down every operation."""
    torch.set_default_device(None if device.type == "cpu" else device)
