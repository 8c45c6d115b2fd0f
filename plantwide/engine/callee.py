"""The function that a stage computes, known by its operations."""

import hashlib
from functools import cached_property

import casadi as ca


class Callee:
    """Two are equal if their functions have the same operations and the same names of symbols."""

    def __init__(self, function: ca.Function) -> None:
        self.function = function

    @cached_property
    def digest(self) -> str:
        """It takes several times as long as tracing the function."""
        return hashlib.sha256(f"{ca.__version__} {self.function.serialize()}".encode()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Callee) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)
