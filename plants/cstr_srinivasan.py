"""A stirred tank with limits on flow and heat, and three regions of active constraints.

The tank is isothermal and of constant volume. The profit is the production of C times its yield:

    A + B -> C        2 B -> D        profit = (F c_C)² / (F_A c_Ain)

The total flow F = F_A + F_B is at its limit for k1 below 0.8254 L/(mol h), and the heat release q
is at its limit for k1 above 0.6895. The residence time is about 23 h.

The steady-state equations are printed in Jäschke, Narasimhan and Skogestad, "Explicit Real-Time
Optimization" (slides, NTNU), who credit Srinivasan, Biegler and Bonvin (2008). The slides' heat
equation lacks the square on c_B, and they give no values. The accumulation terms, the ranges and
the noise are our choice. Controllers know both feeds, which are the inputs.
"""

import plantwide as pw

_TANK = "literature: de Oliveira, Jäschke and Skogestad (2015); fits the slides' first invariant"
_HEAT = "our choice: gives the slides' regions on a grid of 0.05 in k1"


def plant() -> pw.Plant:
    """Time is in h, and the cost in mol/h."""
    m = pw.Model("cstr-srinivasan", time_unit="h", description=__doc__)
    guesses = {"c_A": 0.13, "c_B": 0.28, "c_C": 0.61}
    c_a, c_b, c_c = (m.state(name, c, lower=0.0, unit="mol/L") for name, c in guesses.items())
    f_a = m.input("F_A", 8.0, lower=4.0, upper=12.0, unit="L/h")
    f_b = m.input("F_B", 13.5, lower=3.0, upper=18.0, unit="L/h")
    k1 = m.disturbance("k1", 0.75, lower=0.3, upper=1.2, unit="L/(mol h)")
    k2 = m.parameter("k2", 0.014, unit="L/(mol h)", source=_TANK)
    c_a_in = m.parameter("c_Ain", 2.0, unit="mol/L", source=_TANK)
    c_b_in = m.parameter("c_Bin", 1.5, unit="mol/L", source=_TANK)
    volume = m.parameter("V", 500.0, unit="L", source=_TANK)
    h1 = m.parameter("h1", 70.0, unit="kJ/mol", source=_HEAT)
    h2 = m.parameter("h2", 50.0, unit="kJ/mol", source=_HEAT)
    q_max = m.parameter("q_max", 1000.0, unit="kJ/h", source=_HEAT)
    f_max = m.parameter(
        "F_max", 22.0, unit="L/h", source="our choice: fits the slides' first invariant"
    )

    flow, main, side = f_a + f_b, k1 * c_a * c_b, 2 * k2 * c_b**2
    heat = volume * (h1 * main + h2 * side)
    m.derivative(c_a, (f_a * c_a_in - flow * c_a) / volume - main)
    m.derivative(c_b, (f_b * c_b_in - flow * c_b) / volume - main - side)
    m.derivative(c_c, main - flow * c_c / volume)
    m.measure("c_A", c_a, noise=5e-4)
    m.measure("q", heat, noise=2.0, unit="kJ/h")
    m.measure("F", flow, noise=0.01, unit="L/h")
    m.constrain("F", flow / f_max - 1)
    m.constrain("q", heat / q_max - 1)
    m.minimize(-((flow * c_c) ** 2) / (f_a * c_a_in), unit="mol")
    return m.build()
