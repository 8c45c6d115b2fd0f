"""Figures 1 to 3: the block diagrams."""

from matplotlib.figure import Figure

from plantwide.scenarios._drawing import Sheet

_DUAL, _PRIMAL = "#D55E00", "#0072B2"
_GRID, _INCHES = (12, 7.2), (8.4, 4.6)


def gradient_controllers() -> Figure:
    """Figure 1."""
    sheet = _general("Primal-dual control with gradient controllers", "estimator\nand gradients")
    sheet.box(4.5, 3.7, 4, "∇L = ∇J + Gᵀλ", _PRIMAL)
    sheet.arrow((4.5, 3.3), (4.5, 2.7), text="∇L", colour=_PRIMAL)
    sheet.box(4.5, 2.3, 4, "gradient controllers\nsetpoint ∇L = 0", _PRIMAL)
    sheet.arrow((10, 2.7), (10, 3.7), (6.5, 3.7), text="∇J, G")
    return sheet.figure


def equation_solver() -> Figure:
    """Figure 2."""
    sheet = _general("Primal-dual control with an equation solver", "estimator")
    sheet.box(4.5, 3.7, 4, "equation solver\n∇L(u*, d, λ) = 0", _PRIMAL)
    sheet.arrow((4.5, 3.3), (4.5, 2.7), text="u*", colour=_PRIMAL)
    sheet.box(4.5, 2.3, 4, "input filter\nand rate limiter", _PRIMAL)
    sheet.arrow((10, 2.7), (10, 3.7), (6.5, 3.7), text="estimated x, d")
    return sheet.figure


def crossed_loops() -> Figure:
    """Figure 3."""
    sheet = Sheet("The reactor's loops, with the printed off-diagonal pairing", _GRID, _INCHES)
    loops = ((3.0, "₁", "T", "∂L/∂F", "Tin"), (6.4, "₂", "CB", "∂L/∂Tin", "F"))
    for x, number, limited, gradient, mv in loops:
        sheet.box(x, 6.5, 2.8, f"I-controller on g{number}\n(limit on {limited})", _DUAL)
        sheet.arrow((x, 6.1), (x, 5.5), colour=_DUAL)
        sheet.box(x, 5.1, 1.8, "max(0, ·)", _DUAL)
        sheet.arrow((x, 4.7), (x, 4.1), text=f"λ{number}", colour=_DUAL)
        sheet.arrow((x, 3.3), (x, 2.7), text=gradient, colour=_PRIMAL)
        sheet.box(x, 2.3, 2.8, "I-controller\nsetpoint 0", _PRIMAL)
        sheet.arrow((x, 1.9), (x, 1.3), text=mv, colour=_PRIMAL)
    sheet.box(4.7, 3.7, 6.2, "∇L = ∇J + Gᵀλ", _PRIMAL)
    sheet.box(4.7, 0.9, 6.2, "reactor")
    sheet.arrow((4.7, 0.0), (4.7, 0.5), text="CAin, CBin")
    sheet.arrow((1.6, 0.9), (0.5, 0.9), (0.5, 6.5), (1.6, 6.5), text="T", colour=_DUAL)
    sheet.arrow((7.8, 0.65), (11.7, 0.65), (11.7, 6.5), (7.8, 6.5), colour=_DUAL)
    sheet.arrow((11.7, 6.5), (7.8, 6.5), text="CB", colour=_DUAL)
    sheet.arrow((7.8, 1.1), (10, 1.1), (10, 1.9), text="CA, CB, T")
    sheet.box(10, 2.3, 2.6, "estimator\nand gradients")
    sheet.arrow((10, 2.7), (10, 3.7), (7.8, 3.7), text="∇J, G")
    return sheet.figure


def _general(title: str, estimator: str) -> Sheet:
    """All but the lower layer."""
    sheet = Sheet(title, _GRID, _INCHES)
    sheet.box(4.5, 6.5, 4, "constraint controllers\nsetpoint g = 0", _DUAL)
    sheet.arrow((4.5, 6.1), (4.5, 5.5), colour=_DUAL)
    sheet.box(4.5, 5.1, 1.8, "max(0, ·)", _DUAL)
    sheet.arrow((4.5, 4.7), (4.5, 4.1), text="λ", colour=_DUAL)
    sheet.arrow((4.5, 1.9), (4.5, 1.3), text="u", colour=_PRIMAL)
    sheet.box(4.5, 0.9, 4, "plant")
    sheet.arrow((4.5, 0.0), (4.5, 0.5), text="d")
    sheet.arrow((2.5, 0.9), (0.5, 0.9), (0.5, 6.5), (2.5, 6.5), text="measured g", colour=_DUAL)
    sheet.arrow((6.5, 0.9), (10, 0.9), (10, 1.9), text="measurements y")
    sheet.box(10, 2.3, 2.6, estimator)
    return sheet
