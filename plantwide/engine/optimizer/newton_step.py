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
from plantwide.engine.row_operations import POSITIVE_PIVOT, Row, RowOperations

_Matrix: TypeAlias = dict[int, dict[int, int]]
"""The cell of each nonzero, by row and column."""


def newton_step(jacobian: ca.Sparsity, hessian: ca.Sparsity, basis: Basis) -> RowOperations:
    """From the nonzeros of J and of W's lower triangle, c and r, to Δv and Δλ."""
    return _NewtonStep(jacobian, hessian, basis).operations


class _NewtonStep:
    """Unknown j is node j, and equation i is node n + i, whose value is its eliminated residual."""

    def __init__(self, jacobian: ca.Sparsity, hessian: ca.Sparsity, basis: Basis) -> None:
        (n_c, n), n_nonzeros = jacobian.shape, jacobian.nnz() + hessian.nnz()
        self.operations = operations = RowOperations(n_nonzeros + n_c + n)
        self._n, self._c, self._r = n, n_nonzeros, n_nonzeros + n_c
        self._w = _cells(hessian, jacobian.nnz(), mirrored=True)
        self._substitution: dict[int, list[tuple[int, int]]] = {}
        """For each node in turn, the factors and the earlier nodes of the sum that gives it."""
        rows = _cells(jacobian, 0)
        for pivots in basis.blocks:
            self._factorise(rows, pivots)

        # Column 0 is y, and the others are Z.
        units = {j: Row(operations.one, 2 << k) for k, j in enumerate(basis.free)}
        directions = self._substituted(units)
        moves = self._free_moves(directions, self._gradients(directions), len(basis.free))
        step = self._substituted(dict(zip(basis.free, moves, strict=True)))
        multipliers = self._transposed(self._gradients(step))
        operations.results += [row.first for row in step]
        operations.results += [multipliers[n + i].first for i in range(n_c)]

    def _factorise(self, jacobian: _Matrix, pivots: Pivots) -> None:
        operations, n, own = self.operations, self._n, {j for _, j in pivots}
        rows = {i: {j: cell for j, cell in jacobian[i].items() if j in own} for i, _ in pivots}
        sums = {i: [(cell, j) for j, cell in jacobian[i].items() if j not in own] for i in rows}
        columns, backward = defaultdict(set), []
        for i, row in rows.items():
            for j in row:
                columns[j].add(i)
        for i, j in pivots:
            upper = rows.pop(i)
            inverse = operations.pivot(upper.pop(j))
            for k in sorted(columns[j] & rows.keys()):
                factor = operations.product(inverse, rows[k].pop(j))
                sums[k].append((factor, n + i))
                for m, cell in upper.items():
                    if m not in rows[k]:
                        rows[k][m] = operations.zeros().first
                        columns[m].add(k)
                    operations.add(Row(rows[k][m]), factor, Row(cell))
            self._substitution[n + i] = sums[i]
            scaled = [(operations.product(inverse, cell), m) for m, cell in upper.items()]
            backward.append((j, [(inverse, n + i), *scaled]))
        self._substitution.update(reversed(backward))

    def _substituted(self, free: dict[int, Row]) -> list[Row]:
        """The moves of all unknowns that meet the equalities, given those of the free ones."""
        operations, nodes = self.operations, dict(free)
        for node, parts in self._substitution.items():
            terms = [(factor, nodes[earlier]) for factor, earlier in parts]
            if node >= self._n:
                terms.append((operations.one, Row(self._c + node - self._n)))
            nodes[node] = operations.combination(terms)
        return [nodes[j] for j in range(self._n)]

    def _gradients(self, moves: list[Row]) -> list[Row]:
        """r + W × moves, in new cells."""
        operations, found = self.operations, []
        for i in range(self._n):
            terms = [(cell, moves[j]) for j, cell in self._w[i].items()]
            found.append(operations.combination([*terms, (self._r + i, Row(operations.one))]))
        return found

    def _free_moves(self, directions: list[Row], gradients: list[Row], count: int) -> list[Row]:
        """p. Row k of the reduced system has its right side, and then its columns up to k."""
        operations, numbers = self.operations, range(1, count + 1)
        rows = {k: operations.zeros((2 << k) - 1) for k in numbers}
        filled = dict.fromkeys(numbers, 0)
        for direction, gradient in zip(directions, gradients, strict=True):
            for k, cell in (entry for entry in direction.cells() if entry[0]):
                operations.add(rows[k], cell, gradient)
                filled[k] |= gradient.columns
        inverses, links = {}, {}
        for k in reversed(numbers):
            inverses[k] = operations.pivot(rows[k].first + k, POSITIVE_PIVOT)
            links[k] = [i for i in range(1, k) if filled[k] >> i & 1]
            for i in links[k]:
                operations.add(rows[i], operations.product(inverses[k], rows[k].first + i), rows[k])
                filled[i] |= filled[k]
        moves: dict[int, Row] = {}
        for k in numbers:
            for i in links[k]:
                operations.add(Row(rows[k].first), rows[k].first + i, moves[i])
            moves[k] = Row(operations.product(inverses[k], rows[k].first))
        return list(moves.values())

    def _transposed(self, gradients: list[Row]) -> dict[int, Row]:
        """The substitution run backward, which leaves Δλ in the nodes of the equations."""
        nodes = defaultdict(self.operations.zeros, enumerate(gradients))
        for node, parts in reversed(self._substitution.items()):
            for factor, earlier in (part for part in parts if part[1] in self._substitution):
                self.operations.add(nodes[earlier], factor, nodes[node])
        return nodes


def _cells(pattern: ca.Sparsity, first: int, *, mirrored: bool = False) -> _Matrix:
    matrix: _Matrix = defaultdict(dict)
    for cell, (i, j) in enumerate(zip(*pattern.get_triplet(), strict=True), first):
        matrix[i][j] = cell
        if mirrored:
            matrix[j][i] = cell
    return matrix
