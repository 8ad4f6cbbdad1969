"""The ``<symplectic>`` block: its options, and the state that RESTART keeps in it."""

import copy
import dataclasses
import difflib
from typing import Any, get_args
from xml.sax.saxutils import escape

import numpy as np
from ipi.utils.inputvalue import Input, InputArray, InputAttribute, InputValue

from ipi_symplectic.errors import InputError
from ipi_symplectic.motion.options import MODEL_OPTIONS, Options
from ipi_symplectic.motion.record import NUMBERS, PhasePoint, Record

#: The version of ``<state>``. Earlier ones lack some children, which then start from 0.
STATE_VERSION = 3

_OPTIONS = {field.name: field for field in dataclasses.fields(Options)}
_ATTRIBUTES = ("forcefield", *MODEL_OPTIONS)
#: i-PI writes what differs from a field's default. So an option that may be left out gets a default
#: that no input needs, and RESTART holds just the options that the input gave.
_LEFT_OUT = {str: "", int: -1, float: 0.0, bool: True}
_TYPE_NAMES = {int: "a whole number", float: "a number, such as 1e-4", bool: "true or false"}
_CASE_FREE = {"solver", "on_failure", "virial", "periodic", "dtype", "backend"}


class _Attribute(InputAttribute):
    """i-PI writes text as it is, and a path may hold characters that XML reserves."""

    def write(self, name: str = "") -> str:
        return "{}='{}'".format(name, escape(str(self.value), {"'": "&apos;"}))


class _Text(InputValue):
    """The same for a child."""

    def write(self, name: str = "", indent: str = "") -> str:
        return Input.write(self, name=name, indent=indent, text=escape(self.value))


def _attribute(default: Any, text: str) -> tuple[type, dict[str, Any]]:
    return _Attribute, {"dtype": type(default), "default": default, "help": text}


def _value(default: Any, text: str) -> tuple[type, dict[str, Any]]:
    kind = _Text if isinstance(default, str) else InputValue
    return kind, {"dtype": type(default), "default": default, "help": text}


def _declared(field: dataclasses.Field) -> tuple[Any, str]:
    """Return the default and the help of an option, or of a number of the state."""
    default = _LEFT_OUT[get_args(field.type)[0]] if field.default is None else field.default
    return field.metadata.get("left_out", default), field.metadata["help"]


def _array(text: str) -> tuple[type, dict[str, Any]]:
    return InputArray, {"dtype": float, "default": np.zeros(0), "help": text}


class InputBlockStart(Input):
    """A :class:`PhasePoint`, or nothing."""

    fields = {
        "q": _array("The positions."),
        "p": _array("The momenta."),
        "h": _array("The cell."),
        "piston": _array("The momenta of the barostat."),
        "potential": _value(0.0, "The potential energy."),
        "bias": _value(0.0, "The bias energy."),
    }
    default_help = "The state that a rejected Metropolis block returns to, in atomic units."

    def store(self, point: Any = None) -> None:
        super().store()
        for name, (_, spec) in self.fields.items():
            getattr(self, name).store(getattr(point, name) if point else spec["default"])

    def fetch(self) -> PhasePoint | None:
        values = {name: getattr(self, name).fetch() for name in self.fields}
        return PhasePoint(**values) if values["q"].size else None


class InputState(Input):
    """A :class:`Record`."""

    attribs = {"version": _attribute(0, "The version of this block's format.")}
    fields = {
        **{name: _value(*_declared(field)) for name, field in NUMBERS.items()},
        "block_start": (InputBlockStart, {"default": {}}),
    }
    default_help = "What the motion carries from step to step. Checkpoints write it."

    def parse(self, xml: Any = None, text: str = "") -> None:
        version = xml.attribs.get("version", "none").strip()
        if version not in map(str, range(1, STATE_VERSION + 1)):
            raise InputError(
                f"the <state> in <symplectic> must have version 1 to {STATE_VERSION}, got "
                f"{version}; use the ipi-symplectic that wrote it, or delete <state> to reset the "
                "counts"
            )
        super().parse(xml, text)

    def store(self, record: Any = None) -> None:
        """i-PI stores after every step and seldom writes, so the fields are filled in later."""
        super().store()
        self._stored = copy.copy(record) if record else None

    def write(self, name: str = "", indent: str = "", text: str = "\n") -> str:
        self._fill()
        return super().write(name, indent, text)

    def _fill(self) -> None:
        if self._stored:
            self.version.store(STATE_VERSION)
            for name in NUMBERS:
                getattr(self, name).store(getattr(self._stored, name))
            self.block_start.store(self._stored.block_start)

    def fetch(self) -> Record:
        self._fill()
        return Record(**{name: getattr(self, name).fetch() for name in self.fields})


class InputSymplectic(Input):
    """:class:`Options` and a :class:`Record`."""

    attribs = {name: _attribute(*_declared(_OPTIONS[name])) for name in _ATTRIBUTES}
    fields = {
        **{
            name: _value(*_declared(_OPTIONS[name])) for name in _OPTIONS if name not in _ATTRIBUTES
        },
        "state": (InputState, {"default": {}}),
    }
    default_help = "The source of the learned step, and how its equation is solved."
    default_label = "SYMPLECTIC"
    _options: Options | None = None

    def parse(self, xml: Any = None, text: str = "") -> None:
        """Parse as i-PI does, with errors that name the option."""
        children = [(name, node) for name, node in xml.fields if name != "_text"]
        names = [name for name, _ in children]
        for name in xml.attribs.keys() - {"_text"}:
            self._require_known(name, self.attribs)
            _require_readable(name, getattr(self, name), text=xml.attribs[name])
        for name, node in children:
            self._require_known(name, self.fields)
            if names.count(name) > 1:
                raise InputError(f"<symplectic> has <{name}> twice; keep one")
            if name != "state":
                _require_readable(name, getattr(self, name), xml=node)
        if stray := "".join(value for name, value in xml.fields if name == "_text").strip():
            raise InputError(f"<symplectic> holds only options in tags, got the text {stray!r}")
        super().parse(xml, text)

    def store(self, motion: Any = None) -> None:
        super().store()
        if not motion:
            return
        if motion.options is not self._options:
            self._options = motion.options
            for name in _OPTIONS:
                if (value := getattr(motion.options, name)) is not None:
                    getattr(self, name).store(value)
        self.state.store(motion.record)

    def fetch(self) -> tuple[Options, Record]:
        given = {n: getattr(self, n).fetch() for n in _OPTIONS if getattr(self, n)._explicit}
        for name in given.keys() & _CASE_FREE:
            given[name] = given[name].lower()
        return Options(**given), self.state.fetch()

    def _require_known(self, name: str, expected: dict[str, Any]) -> None:
        if name in expected:
            return
        spelt = {key: f'{key}="..."' for key in self.attribs} | {k: f"<{k}>" for k in self.fields}
        close = difflib.get_close_matches(name.lower(), spelt, n=1)
        advice = f"did you mean {spelt[close[0]]}?" if close else "it has " + ", ".join(spelt)
        kind = "attribute" if expected is self.attribs else "option"
        raise InputError(f"<symplectic> has no {kind} {name!r}; {advice}")


def _require_readable(name: str, field: Any, **source: Any) -> None:
    try:
        field.parse(**source)
    except ValueError:
        raise InputError(
            f"{name} in <symplectic> must be {_TYPE_NAMES[field.type]}, got {field._text.strip()!r}"
        ) from None
    except NameError as error:
        raise InputError(f"{name} in <symplectic> takes only a value: {error}") from None
    if hasattr(field, "units") and field.units._explicit:
        raise InputError(f"{name} in <symplectic> takes no units; remove them")
