"""The measurement update with the steady gains of the design point."""

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._kalman.design import FilterDesign


def constant_update(
    design: FilterDesign, p: tk.Array, r: tk.Array, innovation: pw.Expr, fresh: pw.Expr
) -> pw.Expr:
    """The move of z: by the sensors that read at every sample, then by each slower one.

    `p` is the steady covariance before a measurement.
    """
    slow, move = design.periods > 1, ca.SX(len(p), 1)
    for group in (g for g in (~slow, *np.eye(len(slow), dtype=bool)[slow]) if g.any()):
        (gain, p), rows = design.gain(p, r, group), np.flatnonzero(group).tolist()
        left = innovation[rows] - ca.mtimes(ca.sparsify(ca.DM(design.c[group])), move)
        move = move + ca.mtimes(ca.DM(gain), fresh[rows] * left)
    return ca.mtimes(ca.sparsify(ca.DM(design.tangent)), move)
