"""A room with two sources of cooling and two of heating, each at its own price.

After Reyes-Lúa, Zotica, Forsman and Skogestad, "Systematic design of split range controllers",
DYCOPS 2019; the gains and lags were not checked against it. Each source acts through two lags.
The prices, the range and the noise are our choice.
"""

import plantwide as pw

# Air conditioning, cooling water, hot water and electric heating: K, min, min and $/h.
SOURCES = {
    "AC": (-5.0, 8.0, 2.0, 0.4),
    "CW": (-10.0, 15.0, 3.0, 0.2),
    "HW": (12.0, 10.0, 3.0, 0.8),
    "EH": (8.0, 5.0, 1.0, 1.2),
}


def plant() -> pw.Plant:
    m = pw.Model("room-heating", time_unit="min", description=__doc__)
    ambient = m.disturbance("T_amb", 12.0, lower=0.0, upper=31.0, unit="°C")
    wall = m.state("wall", 12.0, unit="°C")
    m.derivative(wall, (ambient - wall) / 15.0)

    t, cost = wall, 0.0
    for name, (gain, lag, supply_lag, price) in SOURCES.items():
        use = m.input(name, 0.5, lower=0.0, upper=1.0)
        supply = m.state(f"{name}_supply", 0.5)
        effect = m.state(f"{name}_effect", gain / 2, unit="K")
        m.derivative(supply, (use - supply) / supply_lag)
        m.derivative(effect, (gain * supply - effect) / lag)
        t, cost = t + effect, cost + price * use

    m.measure("T", t, noise=0.02, unit="°C")
    m.constrain("comfort", t - 18.0, equality=True, unit="K")
    m.minimize(cost, unit="$", per="h")
    return m.build()
