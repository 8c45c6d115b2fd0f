"""Eliminating the unknowns from a reduced gradient, in exact arithmetic.

This is a program: it reads the problem that polynomial_problem.py states, and prints the answer,
both in JSON. Its argument is the time limit in seconds.

Unknowns go one at a time, by resultants. Each result is factorised, and only what is zero at a
known optimum is kept. That drops the false branches, which a Gröbner basis would carry along.
"""

import faulthandler
import json
import math
import operator
import sys
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, TypeAlias

from sympy import ZZ, field
from sympy.polys.matrices import DomainMatrix

Polynomial: TypeAlias = Any

_NEAR = 1e-7  # the distance from a root, in units of the variables' sizes, that counts as on it
_LARGEST = 10**100  # whole coefficients beyond this would overflow a float in use
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "sq": lambda a: a * a,
    "inv": lambda a: 1 / a,
    "twice": lambda a: 2 * a,
}


class Elimination:
    """One problem. Variables go by their position in its `names`."""

    def __init__(self, problem: dict[str, Any]) -> None:
        self._problem = problem
        self._field = field([f"v{i}" for i in range(len(problem["names"]))], ZZ)[0]
        self._ring = self._field.ring
        self._point = [Fraction(value) for value in problem["point"]]
        self._unknowns = [i for i in range(self._ring.ngens) if i not in problem["known"]]

    def answer(self) -> dict[str, Any]:
        """The `invariants` as [powers of the known, coefficient], unless unknowns are `left`."""
        balances, limits, sensors = (
            [self._vanishing(self._traced(tape).numer) for tape in self._problem[kind]]
            for kind in ("balances", "limits", "sensors")
        )
        gradient = self._reduced_gradient(balances + limits)
        # An invariant that does without the limits' values also holds on the way to them.
        found = self._eliminate(gradient, balances + sensors)
        if self._unknowns_in(found) and limits:
            found = self._eliminate(gradient, balances + sensors + limits)
        return {
            "left": [self._problem["names"][i] for i in self._unknowns_in(found)],
            "invariants": [self._terms(invariant) for invariant in found],
        }

    def _terms(self, polynomial: Polynomial) -> list[tuple[list[int], float]]:
        largest = int(polynomial.max_norm())
        known, terms = self._problem["known"], []
        for powers, c in polynomial.terms():
            coefficient = int(c) if largest < _LARGEST else int(c) / largest
            terms.append(([powers[i] for i in known], coefficient))
        return terms

    def _traced(self, tape: list[Any]) -> Any:
        results: list[Any] = []
        for operation, operands in tape:
            if operation == "variable":
                results.append(self._field.gens[operands])
            elif operation == "number":
                number = _simplest(operands)
                results.append(self._field(number.numerator) / number.denominator)
            else:
                results.append(_OPERATIONS[operation](*(results[i] for i in operands)))
        return results[-1]

    def _reduced_gradient(self, held: list[Polynomial]) -> list[Polynomial]:
        """Nᵀ∇J up to factors: by Cramer's rule, determinants of the Jacobian with ∇J appended."""
        cost, gradient = self._traced(self._problem["cost"]), []
        for free in self._problem["free"]:
            columns = [*self._problem["dependent"], free]
            rows = [[equation.diff(i) for i in columns] for equation in held]
            rows.append(
                [cost.numer.diff(i) * cost.denom - cost.numer * cost.denom.diff(i) for i in columns]
            )
            matrix = DomainMatrix(rows, (len(rows), len(columns)), self._ring.to_domain())
            gradient.append(self._vanishing(matrix.det()))
        return gradient

    def _eliminate(
        self, targets: list[Polynomial], equations: list[Polynomial]
    ) -> list[Polynomial]:
        while self._unknowns_in(targets):
            # An equation can stand in for a variable only if its derivative in it is not zero.
            choices = [
                (equation.degree(i), len(self._unknowns_in([equation])), len(equation), row, i)
                for row, equation in enumerate(equations)
                for i in self._unknowns
                if equation.degree(i) > 0 and not self._vanishes(equation.diff(i))
            ]
            if not choices:
                break
            *_, row, variable = min(choices)
            pivot, others = equations[row], equations[:row] + equations[row + 1 :]
            targets = [self._without(variable, target, pivot) for target in targets]
            if self._unknowns_in(targets):
                equations = [self._without(variable, other, pivot) for other in others]
        return targets

    def _without(self, variable: int, polynomial: Polynomial, pivot: Polynomial) -> Polynomial:
        """The resultant of two polynomials in one variable, less its false factors."""
        if polynomial.degree(variable) <= 0:
            return polynomial
        if pivot.degree(variable) == 1:
            return self._vanishing(polynomial.prem(pivot, variable))
        symbols = list(self._ring.symbols)
        ring = self._ring.clone(symbols=(symbols.pop(variable), *symbols))
        resultant = polynomial.set_ring(ring).resultant(pivot.set_ring(ring))
        return self._vanishing(resultant.set_ring(self._ring))

    def _vanishing(self, polynomial: Polynomial) -> Polynomial:
        """The product of the distinct factors that are zero at the optimum."""
        factors = [factor for factor, _ in polynomial.factor_list()[1] if self._vanishes(factor)]
        return math.prod(factors) if factors else polynomial

    def _vanishes(self, polynomial: Polynomial) -> bool:
        derivatives = (
            abs(self._value(polynomial.diff(i))) * Fraction(size)
            for i, size in enumerate(self._problem["sizes"])
        )
        return abs(self._value(polynomial)) <= Fraction(_NEAR) * sum(derivatives)

    def _value(self, polynomial: Polynomial) -> Fraction:
        terms = (
            int(c) * math.prod(v**n for v, n in zip(self._point, powers, strict=True) if n)
            for powers, c in polynomial.items()
        )
        return Fraction(sum(terms))

    def _unknowns_in(self, polynomials: Sequence[Polynomial]) -> list[int]:
        return [i for i in self._unknowns if any(p.degree(i) > 0 for p in polynomials)]


def _simplest(number: float) -> Fraction:
    """The short fraction or decimal that a float stands for, in spite of its rounding."""
    short = Fraction(number).limit_denominator(10**6)
    return short if math.isclose(short, number, rel_tol=1e-15) else Fraction(f"{number:.15g}")


if __name__ == "__main__":
    # Ends this program even if the caller, who keeps the time limit, has been killed.
    faulthandler.dump_traceback_later(float(sys.argv[1]) + 5, exit=True)
    json.dump(Elimination(json.load(sys.stdin)).answer(), sys.stdout)
