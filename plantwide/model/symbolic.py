"""Tracing users' Python into CasADi expressions, with clear errors where it cannot be."""

import math
import re
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from pathlib import Path

import casadi as ca

from plantwide.errors import InputError, PlantwideError
from plantwide.model.algebra import Expr

_FLOAT_ADVICE = "use casadi.exp, casadi.sqrt, casadi.log and so on"
NAN_ADVICE = f"holds NaN, which is what math.exp or float() make of a symbol; {_FLOAT_ADVICE}"
MX_ADVICE = (
    "casadi.MX cannot be mixed with the symbols here, which are SX; compute with those symbols, "
    "or wrap the MX expression in a casadi.Function and call that on them"
)
_PLAINER = {
    r"(operand type|You have).*('SX' and 'MX'|'MX' and 'SX'|SX, ?MX|MX, ?SX)": MX_ADVICE,
    r"truth value.*SX|SX.*truth value": (
        "`if`, `max`, `min`, `and` and `or` cannot test a symbol; "
        "use casadi.if_else(condition, a, b), casadi.fmax or casadi.fmin"
    ),
    r"to_int not defined": "int() and range() cannot take a symbol; round with casadi.floor",
    r"operand type\(s\) for \^:": "^ is not a power in Python; write **",
    r"'Model' .* 'maximi[sz]e'": "there is only minimize; give it the profit with a minus sign",
    r"^FrozenInstanceError": "the fields are frozen; a block keeps what changes in its state",
}
"""What to say in place of the errors of Python and CasADi that match a pattern."""


def holds_nan(expression: Expr) -> bool:
    """Whether a NaN was traced into `expression` as a constant."""
    tape = ca.Function("probe", ca.symvar(expression), [expression])
    return any(
        tape.instruction_id(k) == ca.OP_CONST and math.isnan(tape.instruction_constant(k))
        for k in range(tape.n_instructions())
    )


_IN_USERS_CODE = ContextVar("in_users_code", default=False)
_casadis_float = ca.SX.__float__


def _guarded_float(value: Expr) -> float:
    """CasADi turns a symbol into NaN without a word, and `fmax` can then hide even that."""
    if _IN_USERS_CODE.get() and not value.is_constant():
        raise InputError(f"math.exp, float() and the like cannot take a symbol; {_FLOAT_ADVICE}")
    return float(_casadis_float(value))


ca.SX.__float__ = _guarded_float


@contextmanager
def users_code(file: Path | None) -> Iterator[None]:
    """Turn whatever the code in `file` raises into one message with the line and the fix."""
    entered = _IN_USERS_CODE.set(True)
    try:
        with warnings.catch_warnings():
            # NumPy's functions trace correctly, but CasADi announces a change to them.
            warnings.filterwarnings("ignore", r"(?s).*casadi", FutureWarning)
            yield
    except Exception as error:
        raise explained(error, file) from error
    finally:
        _IN_USERS_CODE.reset(entered)


def explained(error: Exception, file: Path | None) -> PlantwideError:
    """`error` as a plantwide error that names the last line of `file` that it came through."""
    if isinstance(error.__cause__, InputError) and not isinstance(error, PlantwideError):
        return explained(error.__cause__.with_traceback(error.__traceback__), file)
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if Path(frame.filename) == file]
    if isinstance(error, PlantwideError):
        return type(error)(f"line {lines[-1]}: {error}" if lines else str(error))
    what = f"{type(error).__name__}: {str(error).strip()}"
    if isinstance(error, SyntaxError):
        lines, what = [error.lineno], f"SyntaxError: {error.msg}"
    elif isinstance(error, AttributeError) and error.name and error.obj is not None:
        public = [name for name in dir(error.obj) if not name.startswith("_")]
        if near := get_close_matches(error.name, public, n=1):
            what += f"; did you mean {near[0]!r}?"
    what = next((text for found, text in _PLAINER.items() if re.search(found, what, re.S)), what)
    return InputError(f"line {lines[-1]}: {what}" if lines else what)
