import casadi as ca
import pytest

import plantwide as pw
from plantwide.design.synthesis.operating_window import OperatingWindow
from plantwide.design.synthesis.trial import Trial, Trouble


def chemostat():
    """Substrate inhibits growth, and the most biomass is made close to wash-out."""
    m = pw.Model("haldane", time_unit="h")
    x, s = m.state("X", 1.5, lower=0), m.state("S", 0.2, lower=0)
    d = m.input("D", 0.3, lower=0, upper=0.6)
    feed = m.disturbance("Sf", 4.0, lower=3.0, upper=5.0)
    mu = m.disturbance("mu_max", 0.53, lower=0.48, upper=0.58) * s / (0.12 + s + 0.4545 * s**2)
    m.derivative(x, (mu - d) * x)
    m.derivative(s, d * (feed - s) - mu * x / 0.4)
    m.measure("X", x, noise=0.01)
    m.minimize(-d * x)
    return m.build()


def burner(lowest):
    """It goes out below a heat input of about 0.77, and then stays out."""
    m = pw.Model("burner")
    t, u = m.state("T", 2.0), m.input("u", 0.0, lower=-1, upper=1)
    fuel = m.disturbance("fuel", 1.0, lower=lowest, upper=1.6)
    m.derivative(t, 0.1 + u + 2 * fuel / (1 + ca.exp(-6 * (t - 1.1))) - t)
    m.measure("T", t)
    m.minimize((t - 2.1) ** 2)
    return m.build()


def held(plant, ramps=False):
    window = OperatingWindow(plant)
    trial = Trial(window, {"plant": plant}, "compiled", ramps)
    verdict = trial.verdict([])
    return verdict, {tuple(trial.stops[k].d.round(3)): verdict.losses[k] for k in trial.corners}


@pytest.mark.parametrize("ramps", [False, True])
def test_the_corners_after_a_wash_out_are_judged_from_a_working_plant(ramps):
    verdict, losses = held(chemostat(), ramps)
    assert verdict.trouble is Trouble.COLLAPSES and "X washes out" in verdict.reason
    assert [losses[3.0, 0.58], losses[5.0, 0.58]] == pytest.approx([0.0152, 0.0418], abs=1e-3)


def test_an_extinction_is_a_collapse_but_a_large_offset_is_not():
    verdict, losses = held(burner(0.55))
    assert verdict.trouble is Trouble.COLLAPSES and "T collapses" in verdict.reason
    assert losses[(1.6,)] == pytest.approx(1.2**2, rel=0.02)
    assert held(burner(0.9))[0].trouble is Trouble.NONE
