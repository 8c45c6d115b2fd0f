"""The reactor's printed invariants, beside those that elimination gives.

Both printed ones carry the factor R², where R = 2 F_A − F c_A is the production of C. It is never
zero in operation, so `pw.invariants` drops it. An invariant's scale is free, so each is matched to
one printed coefficient.
"""

from collections.abc import Iterator

import numpy as np
import sympy

import plantwide as pw
from plantwide.scenarios._optima import optimum_at
from plantwide.scenarios.explicit_rto import reactor

# A row for each power of c_A, in rising powers of F_B. Our copy of the slides has lost the minus
# signs in the exponents of ten.
_REGION_1 = (
    (1.0204, -0.36771, 0.053809, -0.0041027, 0.0001724, -3.7961e-6, 3.43e-8),
    (-0.89003, 0.27237, -0.032995, 0.0019587, -5.687e-5, 6.468e-7),
    (-0.11055, 0.030729, -0.0023543, 6.5086e-5, -5.082e-7),
    (0.22818, -0.049604, 0.0030951, -5.9629e-5),
    (0.00070862, 0.0033499, -0.00015373),
    (-0.029762, 0.0013528),
    (0.0049604,),
)
# By the powers of c_A, ΔH1, ΔH2 and q_max. The slides break off within the next group.
_REGION_3 = {
    (4, 2, 0, 0): "8*B*F**4 - 8*F**5",
    (4, 1, 1, 0): "-14*A*B*F**3 - 14*B**2*F**3 + 17*A*F**4 + 17*B*F**4",
    (3, 2, 0, 0): "48*A*B**2*F**2 + 48*B**3*F**2 - 112*A*B*F**3 - 96*B**2*F**3 + 64*A*F**4"
    " + 48*B*F**4",
    (3, 1, 1, 0): "-72*A*B**2*F**2 - 72*B**3*F**2 + 196*A*B*F**3 + 156*B**2*F**3 - 130*A*F**4"
    " - 84*B*F**4",
    (3, 0, 2, 0): "6*A*B**2*F**2 + 6*B**3*F**2 - 6*A*B*F**3 - 12*B**2*F**3 + 6*B*F**4",
    (4, 0, 1, 1): "4*A*F**3 + 4*B*F**3",
    (2, 2, 0, 0): "96*A*B**3*F + 96*B**4*F - 384*A*B**2*F**2 - 288*B**3*F**2 + 480*A*B*F**3"
    " + 288*B**2*F**3 - 192*A*F**4 - 96*B*F**4",
}
_F_A, _F_B, _C_A, _H1, _H2, _Q = (sympy.Symbol(n) for n in ("F_A", "F_B", "c_A", "h1", "h2", "q"))
_PRODUCTION = 2 * _F_A - (_F_A + _F_B) * _C_A


def region_1(c1: pw.Invariant) -> pw.Check:
    """All 28 coefficients, to their five printed digits."""
    full = sympy.Poly((_PRODUCTION**2 * c1.polynomial).subs(_F_A, 22 - _F_B), _C_A, _F_B)
    slides = {(i, j): c for i, row in enumerate(_REGION_1) for j, c in enumerate(row)}
    ours = {powers: float(c) for powers, c in full.terms()}
    powers = sorted({*slides, *ours})
    printed = [slides.get(power, 0.0) for power in powers]
    found = np.array([ours.get(power, 0.0) for power in powers]) * slides[0, 6] / ours[0, 6]
    item = "invariant of region 1: coefficients, by rising powers of c_A and then of F_B"
    note = "ours at F = 22 L/h, times the square of the production of C, which the slides keep"
    return pw.Check(item, printed, found, 5e-5 * 10 ** np.floor(np.log10(np.abs(found))), note)


def region_3(plant: pw.Plant) -> Iterator[pw.Check]:
    """Each complete group of printed terms, with F = F_A + F_B and ΔH = −h put in."""
    optimum = optimum_at(reactor.variant(plant, measured=("h1", "h2")), k1=1.2)
    (c3,) = pw.invariants(optimum, unknown=["k2"])
    full = (_PRODUCTION**2 * c3.polynomial).subs({_H1: -_H1, _H2: -_H2})
    groups = sympy.Poly(full, _C_A, _H1, _H2, _Q).as_dict()
    names = {"A": _F_A, "B": _F_B, "F": _F_A + _F_B}
    printed = {powers: sympy.expand(sympy.sympify(t, names)) for powers, t in _REGION_3.items()}
    first = next(iter(printed))
    scale = sympy.LC(printed[first], _F_A, _F_B) / sympy.LC(groups[first], _F_A, _F_B)
    for powers, terms in printed.items():
        factors = zip(("c_A", "ΔH1", "ΔH2", "q_max"), powers, strict=True)
        group = " ".join(name + ("", "²", "³", "⁴")[n - 1] for name, n in factors if n)
        ours = str(sympy.factor(scale * groups.get(powers, 0)))
        item = f"invariant of region 3: the terms in {group}"
        yield pw.Check(item, str(sympy.factor(terms)), ours)
