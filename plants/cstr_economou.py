"""A stirred tank with the reversible exothermic reaction A <-> B, run for throughput.

The inlet temperature Tin and the feed rate F are free, and the inlet concentrations vary. The
limit on CB is always active; that on T is too, for CAin + CBin above 0.319 mol/L. The Lagrangian
is not convex: the optimum minimises it in Tin, but maximises it in F.

Equations, prices and ranges are printed in Dirza and Skogestad, "Handling interactive systems in
primal-dual feedback-optimizing control". The constants of the model, which goes back to Economou,
Morari and Palsson (1986), are from D. Krishnamoorthy's public repository ECCBO. The limits on T,
CB and the inputs, and the sensors, are our choice.
"""

import casadi as ca

import plantwide as pw

_LITERATURE = "literature: Krishnamoorthy's ECCBO model"


def plant() -> pw.Plant:
    """Time is in s, and the cost in price units per second."""
    m = pw.Model("cstr-economou", time_unit="s", description=__doc__)
    c_a = m.state("CA", 0.25, lower=0.0, unit="mol/L")
    c_b = m.state("CB", 0.14, lower=0.0, unit="mol/L")
    t = m.state("T", 460.0, lower=250.0, unit="K")
    t_in = m.input("Tin", 459.0, lower=350.0, upper=520.0, unit="K")
    feed = m.input("F", 6.7, lower=0.2, upper=30.0, unit="L/s")
    c_a_in = m.disturbance("CAin", 0.35, lower=0.28, upper=0.42, unit="mol/L")
    c_b_in = m.disturbance("CBin", 0.0373, lower=0.0253, upper=0.0493, unit="mol/L")

    k10 = m.parameter("k10", 5000.0, unit="1/s", source=_LITERATURE)
    k20 = m.parameter("k20", 1e6, unit="1/s", source=_LITERATURE)
    e1 = m.parameter("E1", 10000.0, unit="cal/mol", source=_LITERATURE)
    e2 = m.parameter("E2", 15000.0, unit="cal/mol", source=_LITERATURE)
    gas = m.parameter("R", 1.987, unit="cal/(mol K)", source=_LITERATURE)
    enthalpy = m.parameter("dH", -5000.0, unit="cal/mol", source=_LITERATURE)
    density = m.parameter("rho", 1.0, unit="kg/L", source=_LITERATURE)
    capacity = m.parameter("cp", 1000.0, unit="cal/(kg K)", source=_LITERATURE)
    volume = m.parameter("V", 60.0, unit="L", source=_LITERATURE)
    price_b = m.parameter("price_CB", 2.009, source="printed")
    price_heat = m.parameter("price_Tin", 1.657e-3, source="printed")
    t_max = m.parameter("Tmax", 460.0, unit="K", source="our choice: gives the printed dual gains")
    c_b_min = m.parameter(
        "CBmin", 0.14, unit="mol/L", source="our choice: gives the printed regions and profit"
    )

    rate = k10 * ca.exp(-e1 / (gas * t)) * c_a - k20 * ca.exp(-e2 / (gas * t)) * c_b
    dilution = feed / volume
    m.derivative(c_a, dilution * (c_a_in - c_a) - rate)
    m.derivative(c_b, dilution * (c_b_in - c_b) + rate)
    m.derivative(t, dilution * (t_in - t) - enthalpy / (density * capacity) * rate)
    m.measure("CA", c_a, noise=5e-4)
    m.measure("CB", c_b, noise=5e-4)
    m.measure("T", t, noise=0.1)

    m.constrain("T", t / t_max - 1)
    m.constrain("CB", 1 - c_b / c_b_min)
    m.minimize(-feed - price_b * c_b + (price_heat * t_in) ** 2)
    return m.build()
