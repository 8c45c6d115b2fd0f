"""A stirred tank with two feeds, two uncertain rate constants and no active constraint.

The tank is isothermal and of constant volume. C is sold, D is waste, and feeding costs:

    A + B -> C        2 B -> D        profit = (q c_C)² / (q_A c_Ain) − w (q_A² + q_B²)

with q = q_A + q_B. The residence time is 378 h at the optimum.

Printed in de Oliveira, Jäschke and Skogestad, "Neighbouring-Extremal Control for Steady-State
Optimization Using Noisy Measurements", 2015, who credit Gros, Srinivasan and Bonvin (2009). The
ranges of k1 and k2 are their ±50 %, and the noise is their Wn. They print steady-state balances;
the accumulation terms and the lowest feeds are our choice.
"""

import plantwide as pw


def plant() -> pw.Plant:
    """Time is in h, and the cost in mol/h."""
    m = pw.Model("cstr-gros", time_unit="h", description=__doc__)
    optimal = {"c_A": 0.057789, "c_B": 0.055110, "c_C": 0.782516}
    c_a, c_b, c_c = (m.state(name, c, lower=0.0, unit="mol/L") for name, c in optimal.items())
    q_a = m.input("q_A", 0.56, lower=0.01, unit="L/h")
    q_b = m.input("q_B", 0.77, lower=0.01, unit="L/h")
    k1 = m.disturbance("k1", 0.65, lower=0.325, upper=0.975, unit="L/(mol h)")
    k2 = m.disturbance("k2", 0.014, lower=0.007, upper=0.021, unit="L/(mol h)")
    c_a_in = m.parameter("c_Ain", 2.0, unit="mol/L", source="printed")
    c_b_in = m.parameter("c_Bin", 1.5, unit="mol/L", source="printed")
    volume = m.parameter("V", 500.0, unit="L", source="printed")
    weight = m.parameter("w", 0.5, unit="mol h/L2", source="printed")

    flow, rate = q_a + q_b, k1 * c_a * c_b
    m.derivative(c_a, (q_a * c_a_in - flow * c_a) / volume - rate)
    m.derivative(c_b, (q_b * c_b_in - flow * c_b) / volume - rate - 2 * k2 * c_b**2)
    m.derivative(c_c, rate - flow * c_c / volume)
    for (name, value), state in zip(optimal.items(), (c_a, c_b, c_c), strict=True):
        m.measure(name, state, noise=0.005 * value)
    m.minimize(weight * (q_a**2 + q_b**2) - (flow * c_c) ** 2 / (q_a * c_a_in), unit="mol")
    return m.build()
