"""The fitted optimum where a region of active constraints has hardly any points."""

import casadi as ca
import numpy as np
import pytest

import plantwide as pw
from plantwide.analysis.steady.optimum import Optimizer
from plantwide.study.setup.disturbance_profile import follow
from plantwide.study.setup.surrogate import fit


def test_a_region_of_two_points_takes_its_slope_from_its_neighbours():
    m = pw.Model("capped")
    x, u, d = m.state("x", 0.5), m.input("u", 0.5, lower=-1, upper=0.96), m.disturbance("d", 0.5)
    m.derivative(x, u - x)
    m.minimize((x - d) ** 2 + 5 * d)
    optimizer, between = Optimizer(m.build()), np.linspace(0, 1, 201)
    fitted = fit(follow(optimizer, np.linspace(0, 1, 41)[:, None]), optimizer.branch_of)
    exact = 5 * between + np.maximum(between - 0.96, 0) ** 2
    assert fitted(between[None]).full()[0] == pytest.approx(exact, abs=1e-3)


def test_a_branch_is_not_believed_where_it_has_no_points():
    m = pw.Model("wells")
    u, a, b = m.input("u", 1.0, lower=-2, upper=2), m.disturbance("a", 0.0), m.disturbance("b", 0.0)
    m.minimize((u**2 - 1) ** 2 + 0.3 * a * u + ca.sqrt(b**2 + 0.01) + ca.sin(4 * a))
    optimizer, rng = Optimizer(m.build()), np.random.default_rng(0)
    points, between = np.cos(np.pi * rng.random((150, 2))), rng.uniform(-0.95, 0.95, (400, 2))
    optimizer.explore(points)
    optima = follow(optimizer, points)
    # The solver may number one branch twice, so that each number covers an odd part of the range.
    fitted = fit(optima, lambda o: 2 * int(o.u[0] > 0) + int(o.d[0] * o.d[1] > 0))
    grid = np.linspace(-2, 2, 4001)[:, None]
    exact = ((grid**2 - 1) ** 2 + 0.3 * between[:, 0] * grid).min(axis=0)
    exact += np.sqrt(between[:, 1] ** 2 + 0.01) + np.sin(4 * between[:, 0])
    assert np.abs(fitted(between.T).full()[0] - exact).max() < 0.3
