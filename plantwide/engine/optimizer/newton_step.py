"""The Newton step of an equality-constrained problem, by the null-space method.

    [W  Jᵀ] [Δv]     [r]
    [J  0 ] [Δλ] = − [c]

An LU factorisation of J's basic columns gives Δv = Z p + y for any move p of the free variables.
The reduced Hessian ZᵀWZ is small and dense. Its pivots are made positive as they are taken, so the
step descends where the problem is not convex, and no factorisation is ever repeated.

Source: Nocedal and Wright, Numerical Optimization, second edition, sections 3.4 and 16.2.
"""

from collections import defaultdict
from typing import TypeAlias

import casadi as ca

from plantwide.engine.optimizer.basis import Basis, Pivots
from plantwide.engine.row_operations import POSITIVE_PIVOT, Row, RowOperations, Term

_CACHED = 8  # unknowns, whose gradients stay in the first-level cache while they are summed

_Matrix: TypeAlias = dict[int, Row]
_Pairs: TypeAlias = list[tuple[int, int]]


def newton_step(jacobian: ca.Sparsity, hessian: ca.Sparsity, basis: Basis) -> RowOperations:
    """From the nonzeros of J and of W's lower triangle, c and r, to Δv and Δλ."""
    return _NewtonStep(jacobian, hessian, basis).operations


class _NewtonStep:
    """Unknown j is node j, and equation i is node n + i, whose value is its eliminated residual."""

    def __init__(self, jacobian: ca.Sparsity, hessian: ca.Sparsity, basis: Basis) -> None:
        (n_c, n), n_nonzeros = jacobian.shape, jacobian.nnz() + hessian.nnz()
        self.operations = operations = RowOperations(n_nonzeros + n_c + n)
        self._n, self._c, self._r = n, n_nonzeros, n_nonzeros + n_c
        self._w = _values(hessian, jacobian.nnz(), mirrored=True)
        self._substitution: dict[int, _Pairs] = {}
        """For each node in turn, the factors and the earlier nodes of the sum that gives it."""
        rows = _values(jacobian, 0)
        for pivots in basis.blocks:
            self._factorise(rows, pivots)

        # Column 0 is y, and the others are Z.
        units = {j: {k: operations.one} for k, j in enumerate(basis.free, start=1)}
        moves = self._free_moves(self._reduced(self._substituted(units)), len(basis.free))
        step = self._substituted(dict(zip(basis.free, moves, strict=True)))
        multipliers = self._transposed([self._gradient(i, step)[0] for i in range(n)])
        operations.results += [row[0] for row in step]
        operations.results += [multipliers.get(n + i, operations.zero) for i in range(n_c)]

    def _factorise(self, jacobian: _Matrix, pivots: Pivots) -> None:
        """An entry's updates are summed when it is needed, which stores it only once."""
        operations, n, own = self.operations, self._n, {j for _, j in pivots}
        rows = {i: {j: _Pairs() for j in jacobian[i] if j in own} for i, _ in pivots}
        sums = {i: [(value, j) for j, value in jacobian[i].items() if j not in own] for i in rows}
        columns, backward = defaultdict(set), []
        for i, row in rows.items():
            for j in row:
                columns[j].add(i)
        for i, j in pivots:
            upper = {m: operations.dot(by, jacobian[i].get(m)) for m, by in rows.pop(i).items()}
            inverse, below = operations.pivot(upper.pop(j)), sorted(columns[j] & rows.keys())
            lower = {k: operations.dot(rows[k].pop(j), jacobian[k].get(j)) for k in below}
            for k, factor in operations.combination([(inverse, lower)]).items():
                sums[k].append((factor, n + i))
                for m, value in upper.items():
                    rows[k].setdefault(m, []).append((factor, value))
                    columns[m].add(k)
            self._substitution[n + i] = sums[i]
            scaled = operations.combination([(inverse, upper)])
            backward.append((j, [(inverse, n + i), *((v, m) for m, v in scaled.items())]))
        self._substitution.update(reversed(backward))

    def _substituted(self, free: dict[int, Row]) -> list[Row]:
        """The moves of all unknowns that meet the equalities, given those of the free ones."""
        operations, nodes = self.operations, dict(free)
        for node, parts in self._substitution.items():
            terms = [(factor, nodes[earlier]) for factor, earlier in parts]
            if node >= self._n:
                terms.append((operations.one, {0: self._c + node - self._n}))
            nodes[node] = operations.combination(terms)
        return [nodes[j] for j in range(self._n)]

    def _gradient(self, i: int, moves: list[Row]) -> Row:
        """Row i of r + W × moves."""
        terms = [(value, moves[j]) for j, value in self._w[i].items()]
        return self.operations.combination([*terms, (self._r + i, {0: self.operations.one})])

    def _reduced(self, directions: list[Row]) -> _Matrix:
        """Row k of the reduced system has its right side, and then its columns up to k."""
        rows: _Matrix = defaultdict(dict)
        for first in range(0, self._n, _CACHED):
            terms: dict[int, list[Term]] = defaultdict(list)
            for i, direction in enumerate(directions[first : first + _CACHED], first):
                gradient = self._gradient(i, directions)
                for k in (k for k in direction if k):
                    terms[k].append((direction[k], _up_to(k, gradient)))
            for k in sorted(terms):
                rows[k] = self.operations.combination(terms[k], rows[k])
        return rows

    def _free_moves(self, rows: _Matrix, count: int) -> list[Row]:
        """p, from the reduced system."""
        operations, numbers = self.operations, range(1, count + 1)
        inverses, updates = {}, defaultdict[int, list[Term]](list)
        for k in reversed(numbers):
            rows[k] = row = operations.combination(updates[k], rows[k])
            inverses[k] = operations.pivot(row.pop(k, operations.zero), POSITIVE_PIVOT)
            links = {i: value for i, value in row.items() if i}
            for i, factor in operations.combination([(inverses[k], links)]).items():
                updates[i].append((factor, _up_to(i, row)))
        moves: dict[int, int] = {}
        for k in numbers:
            known = [(value, moves[i]) for i, value in sorted(rows[k].items()) if i]
            moves[k] = operations.dot([(inverses[k], operations.dot(known, rows[k][0]))])
        return [{0: move} for move in moves.values()]

    def _transposed(self, gradients: list[int]) -> dict[int, int]:
        """The substitution run backward, which leaves Δλ in the nodes of the equations."""
        nodes, updates = dict(enumerate(gradients)), defaultdict[int, _Pairs](list)
        for node, parts in reversed(self._substitution.items()):
            nodes[node] = self.operations.dot(updates[node], nodes.get(node))
            for factor, earlier in parts:
                updates[earlier].append((factor, nodes[node]))
        return nodes


def _up_to(last: int, row: Row) -> Row:
    return {column: value for column, value in row.items() if column <= last}


def _values(pattern: ca.Sparsity, first: int, *, mirrored: bool = False) -> _Matrix:
    matrix: _Matrix = defaultdict(dict)
    for value, (i, j) in enumerate(zip(*pattern.get_triplet(), strict=True), first):
        matrix[i][j] = value
        if mirrored:
            matrix[j][i] = value
    return matrix
