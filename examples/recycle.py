"""A reactor, a separator and a recycle: the snowball effect.

Fresh A and the recycle enter a reactor, where A -> B and, when hot, A -> waste. Its outflow goes
to a stripper. The boilup returns A to the reactor through a drum, and B leaves at the bottom with
at most 5 % of A. The holdups of the reactor and the drum integrate. A full reactor converts most.
A hot one saves boilup but makes waste. All numbers are our choice.
"""

import casadi as ca

import plantwide as pw


def plant() -> pw.Plant:
    m = pw.Model("recycle", time_unit="h", description=__doc__)
    holdup = m.state("M", 200.0, lower=0.0, unit="kmol")
    z = m.state("z", 0.4, lower=0.0, upper=1.0, unit="mol/mol")
    t = m.state("T", 350.0, unit="K")
    x_b = m.state("xB", 0.05, lower=0.0, upper=1.0, unit="mol/mol")
    drum = m.state("MD", 40.0, lower=0.0, unit="kmol")
    x_d = m.state("xD", 0.8, lower=0.0, upper=1.0, unit="mol/mol")
    outflow = m.input("F", 170.0, lower=0.0, upper=500.0, unit="kmol/h")
    boilup = m.input("V", 70.0, lower=0.0, upper=300.0, unit="kmol/h")
    recycle = m.input("D", 70.0, lower=0.0, upper=400.0, unit="kmol/h")
    jacket = m.input("Tj", 350.0, lower=320.0, upper=390.0, unit="K")
    fresh = m.disturbance("F0", 100.0, lower=80.0, upper=120.0, unit="kmol/h")
    activity = m.disturbance("activity", 1.0, lower=0.85, upper=1.15)

    rate = activity * 1.2 * ca.exp(5000.0 * (1 / 350.0 - 1 / t)) * z
    waste = 0.02 * ca.exp(12000.0 * (1 / 350.0 - 1 / t)) * z
    y = 60.0 * x_b / (1 + 59.0 * x_b)  # the stages act as one of high volatility
    m.derivative(holdup, fresh + recycle - outflow)
    m.derivative(z, (fresh * (1 - z) + recycle * (x_d - z)) / holdup - rate - waste)
    m.derivative(t, 4.0 * (jacket - t) + fresh / holdup * (330.0 - t) + 30.0 * rate)
    m.derivative(x_b, (outflow * (z - x_b) - boilup * (y - x_b)) / 60.0)
    m.derivative(drum, boilup - recycle)
    m.derivative(x_d, boilup * (y - x_d) / drum)

    m.measure("M", holdup, noise=0.2)
    m.measure("MD", drum, noise=0.05)
    m.measure("T", t, noise=0.05)
    m.measure("z", z, noise=0.001)
    m.measure("xB", x_b, noise=2e-4)
    m.measure("F0", fresh, noise=0.3)
    m.constrain("full", holdup - 200.0, unit="kmol")
    m.constrain("purity", x_b - 0.05, unit="mol/mol")
    m.minimize(1.0 * boilup + 40.0 * waste * holdup, unit="$")
    return m.build()
