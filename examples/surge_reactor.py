"""A surge drum that feeds a reactor: the drum's level integrates.

A is pumped from the drum through a heated tank, where A -> B -> C. B is sold. More heat converts
more A, but costs steam and turns B into C. The product may hold at most 0.25 kmol/m3 of A.
All numbers are our choice.
"""

import casadi as ca

import plantwide as pw


def plant() -> pw.Plant:
    m = pw.Model("surge-reactor", time_unit="min", description=__doc__)
    level = m.state("level", 2.0, lower=0.0, unit="m")
    c_a = m.state("cA", 0.2, lower=0.0, unit="kmol/m3")
    c_b = m.state("cB", 0.6, lower=0.0, unit="kmol/m3")
    t = m.state("T", 350.0, unit="K")
    pump = m.input("pump", 1.0, lower=0.0, upper=2.5, unit="m3/min")
    heat = m.input("heat", 200.0, lower=0.0, upper=500.0, unit="MJ/min")
    feed = m.disturbance("feed", 1.0, lower=0.7, upper=1.3, unit="m3/min")
    c_feed = m.disturbance("cA_feed", 1.0, lower=0.8, upper=1.2, unit="kmol/m3")

    first = 0.4 * ca.exp(6000 * (1 / 350 - 1 / t)) * c_a
    second = 0.025 * ca.exp(8000 * (1 / 350 - 1 / t)) * c_b
    dilution = pump / 10.0
    m.derivative(level, (feed - pump) / 5.0)
    m.derivative(c_a, dilution * (c_feed - c_a) - first)
    m.derivative(c_b, -dilution * c_b + first - second)
    m.derivative(t, dilution * (300.0 - t) + heat / 40.0)

    m.measure("level", level, noise=0.005)
    m.measure("cA", c_a, noise=0.002)
    m.measure("cB", c_b, noise=0.002)
    m.measure("T", t, noise=0.1)
    m.constrain("purity", c_a - 0.25, unit="kmol/m3")
    m.constrain("overflow", level - 4.0, unit="m")
    m.minimize(0.02 * heat - 50.0 * pump * c_b, unit="$")
    return m.build()
