"""An exothermic reactor whose best operating point is unstable without feedback.

A -> B releases heat, which a jacket at the temperature Tc removes. Left alone, the reactor either
goes out or runs away. More feed makes more B but wastes more A, and heat spoils some of the
product. The kinetics are of the usual textbook size; all numbers are our choice.
"""

import casadi as ca

import plantwide as pw


def plant() -> pw.Plant:
    m = pw.Model("runaway-reactor", time_unit="min", description=__doc__)
    c_a = m.state("cA", 0.4, lower=0.0, unit="mol/L")
    t = m.state("T", 355.0, lower=300.0, upper=450.0, unit="K")
    flow = m.input("q", 100.0, lower=20.0, upper=250.0, unit="L/min")
    jacket = m.input("Tc", 300.0, lower=240.0, upper=360.0, unit="K")
    c_feed = m.disturbance("cA_feed", 1.0, lower=0.9, upper=1.1, unit="mol/L")
    activity = m.disturbance("activity", 1.0, lower=0.8, upper=1.2)

    rate = activity * 7.2e10 * ca.exp(-8750.0 / t) * c_a
    m.derivative(c_a, flow / 100.0 * (c_feed - c_a) - rate)
    m.derivative(t, flow / 100.0 * (350.0 - t) + 209.0 * rate + 2.09 * (jacket - t))

    m.measure("T", t, noise=0.05)
    m.measure("cA", c_a, noise=0.002)
    m.constrain("T_max", t - 360.0, unit="K")
    made, spoilt = 100.0 * rate, 0.1 * ca.exp((t - 355.0) / 8.0)
    m.minimize(0.3 * flow * c_feed - made * (1 - spoilt), unit="$")
    return m.build()
