"""The van de Vusse reactor with a cooling jacket, run for the highest concentration of B.

A -> B -> C, and 2 A -> D. After Klatt and Engell, Comput. Chem. Eng. 22 (1998); the constants were
not checked against it. The temperature limit, the ranges and the noise are our choice.
"""

import casadi as ca

import plantwide as pw


def plant() -> pw.Plant:
    m = pw.Model("klatt-engell", time_unit="h", description=__doc__)
    c_a = m.state("cA", 2.14, lower=0.0, unit="mol/L")
    c_b = m.state("cB", 1.09, lower=0.0, unit="mol/L")
    t = m.state("T", 114.2, unit="°C")
    jacket = m.state("TK", 112.9, unit="°C")
    flow = m.input("F", 14.19, lower=3.0, upper=35.0, unit="1/h")
    duty = m.input("Q", -1113.5, lower=-9000.0, upper=0.0, unit="kJ/h")
    t_feed = m.disturbance("T0", 104.9, lower=100.0, upper=115.0, unit="°C")
    c_feed = m.disturbance("cA0", 5.1, lower=4.5, upper=5.7, unit="mol/L")

    k1 = 1.287e12 * ca.exp(-9758.3 / (t + 273.15))
    k3 = 9.043e9 * ca.exp(-8560.0 / (t + 273.15))
    rho_cp, volume = 0.9342 * 3.01, 10.01
    released = -4.2 * k1 * c_a + 11.0 * k1 * c_b + 41.85 * k3 * c_a**2
    removed = 4032.0 * 0.215 * (t - jacket)
    m.derivative(c_a, flow * (c_feed - c_a) - k1 * c_a - k3 * c_a**2)
    m.derivative(c_b, k1 * (c_a - c_b) - flow * c_b)
    m.derivative(t, flow * (t_feed - t) + (released - removed / volume) / rho_cp)
    m.derivative(jacket, (duty + removed) / 10.0)

    m.measure("T", t, noise=0.1)
    m.measure("TK", jacket, noise=0.1)
    m.measure("cB", c_b, noise=0.005, period="20 s", delay="20 s")
    m.constrain("hot", t - 114.2, unit="K")
    m.minimize(-c_b, unit="mol/L")
    return m.build()
