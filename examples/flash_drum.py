"""A flash drum, as a DAE with badly scaled units: pascals and watts beside mole fractions.

A feed of a light and a heavy component is heated and flashed. The vapour leaves through a valve,
and the liquid overflows. Temperature and vapour composition follow from Raoult's law. The light
component is worth more in the vapour, which must be 70 % pure, and the heavy one in the liquid.
A low pressure separates better, but the vapour must be compressed again.
All numbers are our choice.
"""

import casadi as ca

import plantwide as pw


def plant() -> pw.Plant:
    m = pw.Model("flash-drum", time_unit="s", description=__doc__)
    x = m.state("x", 0.35, lower=0.0, upper=1.0, unit="mol/mol")
    pressure = m.state("P", 5e5, lower=1e4, unit="Pa")
    t = m.algebraic("T", 415.0, lower=300.0, upper=480.0, unit="K")
    y = m.algebraic("y", 0.72, lower=0.0, upper=1.0, unit="mol/mol")
    duty = m.input("Q", 1.5e5, lower=0.0, upper=4e5, unit="W")
    valve = m.input("valve", 0.12, lower=0.02, upper=1.0)
    feed = m.disturbance("F", 10.0, lower=8.0, upper=12.0, unit="mol/s")
    z = m.disturbance("z", 0.5, lower=0.45, upper=0.55, unit="mol/mol")

    light = 1e5 * ca.exp(3800.0 * (1 / 335.0 - 1 / t))
    heavy = 1e5 * ca.exp(4600.0 * (1 / 385.0 - 1 / t))
    m.equation(t, x * light + (1 - x) * heavy - pressure)
    m.equation(y, y * pressure - x * light)
    boiled = (duty - 150.0 * feed * (t - 360.0)) / 32e3
    vapour = 6e-5 * valve * pressure
    m.derivative(x, (feed * (z - x) - boiled * (y - x)) / 2000.0)
    m.derivative(pressure, 8.314 * t / 5.0 * (boiled - vapour))

    m.measure("P", pressure, noise=200.0)
    m.measure("T", t, noise=0.05)
    m.measure("y", y, noise=5e-4, delay="20 s")
    m.measure("vapour", vapour, noise=0.02, unit="mol/s")
    m.constrain("purity", 0.70 - y, unit="mol/mol")
    m.constrain("P_max", pressure - 5.5e5, unit="Pa")
    compression = 1.2e-3 * vapour * ca.log(6e5 / pressure)
    m.minimize(2e-8 * duty + compression - 0.01 * vapour * (2 * y - 1), unit="$")
    return m.build()
