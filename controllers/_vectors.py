"""Vectors of signals and of moves."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk


def numbers(signals: pw.Signals, names: Sequence[str]) -> tk.Array:
    """Some of a host block's signals as a vector."""
    return np.array([signals[name] for name in names], dtype=float)


def shortened(move: pw.Expr, longest: tk.Array) -> pw.Expr:
    """`move` in the same direction, with no entry larger than `longest`."""
    return move / ca.fmax(1, ca.mmax(ca.fabs(move) / longest))


def ldl_factors(symmetric: pw.Expr) -> pw.Expr:
    """Those of a symmetric matrix, from its upper triangle, for `casadi.ldl_solve`."""
    return ca.ldl(ca.triu2symm(ca.triu(ca.densify(symmetric))), False)
