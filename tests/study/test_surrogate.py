"""The fitted optimum where a region of active constraints has hardly any points."""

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
