"""A heated tank reactor, A -> B. Heat costs money, and turns more of the feed into product.

Replace it with your own process. Each declaration returns a symbol: compute with operators and
with CasADi's functions (ca.exp, ca.fmin, ca.if_else), not with `math` or `if`.
"""

import casadi as ca

import plantwide as pw


def plant() -> pw.Plant:
    m = pw.Model("starter", time_unit="min")

    # States. A guess starts the search for the steady state, and sets the variable's scale.
    c_A = m.state("c_A", guess=0.3, unit="kmol/m3")
    T = m.state("T", guess=370.0, unit="K")

    # What controllers move. The bounds are hard limits.
    Q = m.input("Q", guess=30.0, lower=0.0, upper=60.0, unit="MJ/min")

    # What scenarios move, with its usual range.
    F = m.disturbance("F", nominal=0.1, lower=0.05, upper=0.15, unit="m3/min")

    # Constants that a scenario may change, also in the plant alone to test a wrong model.
    V = m.parameter("V", 1.0, unit="m3")
    k_350 = m.parameter("k_350", 0.2, unit="1/min")
    c_feed, T_feed, heat_capacity = 2.0, 300.0, 4.0  # kmol/m3, K, MJ/(m3 K)

    # The balances.
    rate = k_350 * ca.exp(6000 * (1 / 350 - 1 / T)) * c_A
    m.derivative(c_A, F / V * (c_feed - c_A) - rate)
    m.derivative(T, F / V * (T_feed - T) + Q / (heat_capacity * V))

    # Controllers see only what is measured. Noise is a standard deviation.
    m.measure("T", T, noise=0.1)
    m.measure("c_A", c_A, noise=0.002)
    m.measure("F", F, noise=0.0005)

    # A constraint is kept at or below zero.
    m.constrain("too_hot", T - 378.0)

    # The cost per time unit: heat bought, less product sold.
    m.minimize(0.06 * Q - 20.0 * F * (c_feed - c_A), unit="$")
    return m.build()
