"""A chemostat with substrate inhibition, run for the most biomass. The optimum is near wash-out.

After Bequette, Process Dynamics (1998), module 8; the constants were not checked against it.
The ranges and the noise are our choice.
"""

import plantwide as pw


def plant() -> pw.Plant:
    m = pw.Model("haldane-chemostat", time_unit="h", description=__doc__)
    biomass = m.state("X", 1.5, lower=0.0, unit="g/L")
    substrate = m.state("S", 0.2, lower=0.0, unit="g/L")
    dilution = m.input("D", 0.3, lower=0.0, upper=0.6, unit="1/h")
    feed = m.disturbance("Sf", 4.0, lower=3.0, upper=5.0, unit="g/L")
    mu_max = m.disturbance("mu_max", 0.53, lower=0.48, upper=0.58, unit="1/h")

    growth = mu_max * substrate / (0.12 + substrate + 0.4545 * substrate**2)
    m.derivative(biomass, (growth - dilution) * biomass)
    m.derivative(substrate, dilution * (feed - substrate) - growth * biomass / 0.4)

    m.measure("X", biomass, noise=0.01)
    m.measure("S", substrate, noise=0.005, period="5 min")
    m.minimize(-dilution * biomass, unit="g/L")
    return m.build()
