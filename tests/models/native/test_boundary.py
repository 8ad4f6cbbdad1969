"""A NULL pointer at the C boundary is an error that names it."""

import ctypes
from dataclasses import replace

import pytest
from support.kernels import random_explicit, random_request, random_stored

from ipi_symplectic import ModelError, Stepper

ARGUMENTS = {
    "sym_create": ["architecture", "weights", "count", "model"],
    "sym_step": ["action", "direct", "system", "settings", "result"],
}
POINTERS = [
    *(
        "architecture",
        "architecture.numbers",
        "architecture.masses",
        "weights",
        "weights.name",
        "weights.values",
        "model",
    ),
    *("action", "direct", "system", "settings", "result"),
    *(f"system.{name}" for name in ("numbers", "masses", "cell", "positions", "momenta")),
    *(f"result.{name}" for name in ("change", "guess", "closest")),
]


@pytest.mark.parametrize("pointer", POINTERS)
def test_a_null_pointer(native, monkeypatch, pointer):
    stored = random_stored(0)
    library, (argument, _, field) = native(stored)._library, pointer.partition(".")
    name = next(name for name in ARGUMENTS if argument in ARGUMENTS[name])
    function, place = getattr(library, name), ARGUMENTS[name].index(argument)

    def with_null(*values):
        value = values[place]
        if field:
            setattr(value[-1] if isinstance(value, ctypes.Array) else value, field, None)
        return function(*values[:place], value if field else None, *values[place + 1 :])

    monkeypatch.setattr(library, name, with_null)
    with pytest.raises(ModelError, match=f"\\({pointer} must not be NULL"):
        Stepper(native(stored)).step(random_request(0, "triclinic"))


@pytest.mark.parametrize("make", [random_stored, random_explicit])
def test_another_time_step_or_mass_is_an_error(native, make):
    model, request = native(make(0)), random_request(0, "triclinic")
    with pytest.raises(ModelError, match="trained with another mass"):
        model.advance([replace(request, masses=1.01 * request.masses)], False)
    model.info = replace(model.info, timestep=1.01 * model.info.timestep)
    with pytest.raises(ModelError, match="trained for another time step"):
        model.advance([request], False)


@pytest.mark.parametrize("function", ["forward", "reverse", "reduce"])
def test_a_domain_that_lacks_a_function(native, monkeypatch, function):
    model = native(random_stored(0))
    step, fields = model._library.sym_step, (ctypes.c_int64 * 7)()
    # The functions follow four other fields. None is called before all have been checked.
    fields[4:] = [0 if name == function else 1 for name in ("forward", "reverse", "reduce")]

    def with_domain(action, direct, system, *rest):
        system.domain = ctypes.addressof(fields)
        return step(action, direct, system, *rest)

    monkeypatch.setattr(model._library, "sym_step", with_domain)
    with pytest.raises(ModelError, match=f"domain.{function} must not be NULL"):
        Stepper(model).step(random_request(0, "triclinic"))
