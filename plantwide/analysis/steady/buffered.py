"""Calling a CasADi function many times, where converting its numbers takes longer than it does."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from plantwide.model.algebra import Array, Expr


class Buffered:
    """The nonzeros of each of `results`, for values of `symbols`. Threads must take turns."""

    def __init__(self, symbols: Sequence[Expr], results: Sequence[Expr]) -> None:
        self._function = ca.Function("buffered", list(symbols), list(results))
        self._buffer, self._evaluate = self._function.buffer()
        self._sizes = [result.nnz() for result in results]

    def __call__(self, *values: Array) -> list[Array]:
        arguments = [np.ascontiguousarray(value, float) for value in values]
        results = [np.empty(size) for size in self._sizes]
        for index, argument in enumerate(arguments):
            self._buffer.set_arg(index, argument.data)
        for index, result in enumerate(results):
            self._buffer.set_res(index, result.data)
        self._evaluate()
        return results
