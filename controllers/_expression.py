"""The text of a formula as a tree, and that tree's value. Nothing in it is ever run as Python."""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, reduce

import casadi as ca

import plantwide as pw

_LONGEST, _DEEPEST = 2000, 100
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*(?:\.\w+)*)(?P<call>\s*\()?"
    r"|`(?P<quoted>[^`]+)`"
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/^<>(),])"
    r"|(?P<other>\S)"
)
_WORDS = ("if", "else", "and", "or", "not")
_FORMS = (
    "write numbers such as 1.5, signals, + - * / ^, comparisons, functions such as max(a, b), "
    "and 'a if condition else b'; put a name with other characters in backticks, as in `feed (A)`"
)
_OF_ONE = {
    "abs": ca.fabs,
    "sign": ca.sign,
    "floor": ca.floor,
    "sqrt": ca.sqrt,
    "exp": ca.exp,
    "log": ca.log,
    "log10": ca.log10,
    "sin": ca.sin,
    "cos": ca.cos,
    "tanh": ca.tanh,
}
_SELECTORS = {"min": ca.fmin, "max": ca.fmax}
_OPERATORS: dict[str, Callable[..., pw.Expr]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "Pow": operator.pow,
    "USub": operator.neg,
    "UAdd": lambda value: value,
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "And": ca.logic_and,
    "Or": ca.logic_or,
    "Not": ca.logic_not,
    "IfExp": ca.if_else,
    **_OF_ONE,
    **_SELECTORS,
}
_PARTIAL = {"Div", "Pow", "sqrt", "log", "log10"}
_HIDING = {*_SELECTORS, "Lt", "LtE", "Gt", "GtE", "Eq", "NotEq"}


@dataclass(frozen=True)
class Operation:
    """One of the operators on its operands."""

    name: str
    operands: tuple["Tree", ...]


Tree = Operation | str | float
"""A text is the name of a signal."""


@lru_cache(maxsize=1024)
def parsed(text: str) -> Tree:
    """The tree of a formula, or an `InputError`."""
    if not text.strip():
        raise pw.InputError('it is empty; give a formula such as "2 * a + b"')
    if len(text) > _LONGEST:
        raise pw.InputError(f"it is over {_LONGEST} characters long; split it into several blocks")
    leaves: list[str | float] = []
    # Python's parser sees only operators and numbered leaves, so none of its other syntax applies.
    skeleton = " ".join(_bare(token, leaves) for token in _TOKEN.finditer(text))
    try:
        tree = _tree(ast.parse(skeleton, mode="eval").body, leaves, 0)
    except (RecursionError, MemoryError):
        raise _too_deep() from None
    except SyntaxError as error:
        if "too many" in error.msg:
            raise _too_deep() from None
        brackets = skeleton.count("(") != skeleton.count(")")
        fix = "close each bracket that is opened" if brackets else _FORMS
        raise pw.InputError(f"cannot read {text!r}; {fix}") from None
    value_of(tree, {name: ca.SX.sym("signal") for name in signals_in(tree)}, checked=True)
    return tree


def signals_in(tree: Tree) -> Iterator[str]:
    """The names in a tree, from left to right."""
    if isinstance(tree, str):
        yield tree
    elif isinstance(tree, Operation):
        for operand in tree.operands:
            yield from signals_in(operand)


def value_of(tree: Tree, signals: pw.Signals, *, checked: bool = False) -> pw.Expr:
    """A tree as an expression. If `checked`, a part that is never finite is refused."""
    if not isinstance(tree, Operation):
        return ca.SX(signals[tree] if isinstance(tree, str) else tree)
    operands = [value_of(operand, signals, checked=checked) for operand in tree.operands]
    value = _OPERATORS[tree.name](*operands)
    # NaN must reach the output, where it fails the run. A condition may guard its two choices.
    tested = operands[:1] if tree.name == "IfExp" else operands if tree.name in _HIDING else []
    for operand, result in zip(tree.operands, tested, strict=False):
        if _may_be_nan(operand):
            value = ca.if_else(ca.fabs(result) <= math.inf, value, result)
    if checked and value.is_constant() and not value.is_regular():
        raise pw.InputError(
            "a part of it is infinite or not a number; look for a huge power, a division by zero, "
            "or a root or logarithm of a negative number"
        )
    return value


def passing(tree: Tree, signal: str) -> Tree:
    """The tree with each min, max and conditional fixed on the one choice that has `signal`."""
    if not isinstance(tree, Operation):
        return tree
    if tree.name in (*_SELECTORS, "IfExp"):
        having = [choice for choice in tree.operands[-2:] if signal in signals_in(choice)]
        if len(having) == 1:
            return passing(having[0], signal)
    return Operation(tree.name, tuple(passing(operand, signal) for operand in tree.operands))


def _may_be_nan(tree: Tree) -> bool:
    """Whether finite signals can make it NaN."""
    if not isinstance(tree, Operation):
        return False
    return tree.name in _PARTIAL or any(map(_may_be_nan, tree.operands))


def _bare(token: re.Match[str], leaves: list[str | float]) -> str:
    """A token as the parser gets it. A number or a signal goes to `leaves`."""
    name = token["name"]
    if token["other"]:
        raise pw.InputError(f"{token[0]!r} cannot be at character {token.start() + 1}; {_FORMS}")
    if token["sign"]:
        return token[0].replace("^", "**")
    if name in _WORDS:
        return name + ("(" if token["call"] else "")
    if token["call"]:
        if name.casefold() not in (functions := [*_SELECTORS, *_OF_ONE]):
            raise pw.InputError(f"unknown function {name!r}; use one of {', '.join(functions)}")
        return f"{name.casefold()}("
    if token["number"] and math.isinf(float(token[0])):
        raise pw.InputError(f"the number {token[0][:20]} is too large; give one below 1e308")
    leaves.append(float(token[0]) if token["number"] else name or token["quoted"])
    return f"_{len(leaves) - 1}"


def _tree(node: ast.expr, leaves: list[str | float], depth: int) -> Tree:
    if depth > _DEEPEST:
        raise _too_deep()

    def operation(kind: ast.AST | str, *nodes: ast.expr) -> Tree:
        name = kind if isinstance(kind, str) else type(kind).__name__
        return Operation(name, tuple(_tree(each, leaves, depth + 1) for each in nodes))

    def chained(name: str, trees: list[Tree]) -> Tree:
        if depth + len(trees) > _DEEPEST:
            raise _too_deep()
        return reduce(lambda left, right: Operation(name, (left, right)), trees)

    match node:
        case ast.Name(leaf):
            return leaves[int(leaf[1:])]
        case ast.BinOp(left, kind, right):
            return operation(kind, left, right)
        case ast.UnaryOp(kind, operand):
            return operation(kind, operand)
        case ast.IfExp(condition, chosen, otherwise):
            return operation(node, condition, chosen, otherwise)
        case ast.BoolOp(kind, values):
            return chained(type(kind).__name__, [_tree(v, leaves, depth + 1) for v in values])
        case ast.Compare(left, kinds, others):
            # A term between two comparisons is used twice, so nesting such would double the tree.
            if any(isinstance(n, ast.Compare) for term in others[:-1] for n in ast.walk(term)):
                raise pw.InputError("a chain of comparisons holds another; write a < b and b < c")
            return chained("And", list(map(operation, kinds, [left, *others], others)))
        case ast.Call(ast.Name(name), arguments, []) if name in _SELECTORS:
            if len(arguments) < 2:
                raise pw.InputError(f"{name} takes two or more values; write {name}(a, b)")
            return chained(name, [_tree(each, leaves, depth + 1) for each in arguments])
        case ast.Call(ast.Name(name), arguments, []) if name in _OF_ONE:
            if len(arguments) != 1:
                raise pw.InputError(f"{name} takes one value; write {name}(a)")
            return operation(name, *arguments)
    raise SyntaxError("not arithmetic")


def _too_deep() -> pw.InputError:
    return pw.InputError("it is nested too deeply; split it into several blocks")
