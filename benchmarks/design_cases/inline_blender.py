"""A concentrate is diluted and heated in a line, and measured far downstream.

The concentrate's flow is set upstream and measured; its strength and the water's temperature are
not. The product must hold 20 % and reach 60 °C. Anything more gives away concentrate or steam.
The dead times are longer than the lags, so feedback alone is slow. All numbers are our choice.
"""

import plantwide as pw


def plant() -> pw.Plant:
    m = pw.Model("inline-blender", time_unit="min", description=__doc__)
    mixed = m.state("mixed", 20.0, lower=0.0, unit="%")
    heated = m.state("heated", 60.0, unit="°C")
    water = m.input("water", 15.0, lower=0.0, upper=35.0, unit="t/h")
    steam = m.input("steam", 2.0, lower=0.0, upper=5.0, unit="t/h")
    feed = m.disturbance("feed", 10.0, lower=7.0, upper=13.0, unit="t/h")
    strength = m.disturbance("strength", 50.0, lower=48.0, upper=52.0, unit="%")
    t_water = m.disturbance("T_water", 15.0, lower=12.0, upper=18.0, unit="°C")

    m.derivative(mixed, (feed * (strength - mixed) - water * mixed) / 20.0)
    heat = feed * (25.0 - heated) + water * (t_water - heated) + 520.0 * steam
    m.derivative(heated, heat / 40.0)

    m.measure("feed", feed, noise=0.02)
    m.measure("content", mixed, noise=0.02, period="1 min", delay="4 min")
    m.measure("T", heated, noise=0.05, delay="2 min")
    m.constrain("weak", 20.0 - mixed, unit="%")
    m.constrain("cold", 60.0 - heated, unit="K")
    m.minimize(30.0 * steam - 12.0 * (feed + water), unit="$", per="h")
    return m.build()
