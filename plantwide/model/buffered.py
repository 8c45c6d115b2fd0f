"""Calling a CasADi function many times, where converting its numbers takes longer than it does."""

import threading

import casadi as ca
import numpy as np

from plantwide.model.algebra import Array


class Buffered:
    """The nonzeros of each result of a plain SX function. Each thread has a buffer of its own."""

    def __init__(self, function: ca.Function) -> None:
        self._function, self._local = function, threading.local()
        self._sizes = [function.nnz_out(index) for index in range(function.n_out())]

    def __call__(self, *values: Array) -> list[Array]:
        if not hasattr(self._local, "parts"):
            self._local.parts = self._function.buffer()
        buffer, evaluate = self._local.parts
        arguments = [np.ascontiguousarray(value, float) for value in values]
        results = [np.empty(size) for size in self._sizes]
        for index, argument in enumerate(arguments):
            buffer.set_arg(index, argument.data)
        for index, result in enumerate(results):
            buffer.set_res(index, result.data)
        evaluate()
        return results
