"""A steam header with a cheap and slow boiler, a dear and quick one, and a vent.

Bark is cheap, but its boiler answers after minutes, and at high demand or with wet bark it runs
out. Gas costs four times as much. The pressure integrates. It must be at least 10 bar, leaks grow
with it, and the header trips below 8.5 and above 12.5 bar. All numbers are our choice.
"""

import plantwide as pw


def plant() -> pw.Plant:
    m = pw.Model("steam-header", time_unit="min", description=__doc__)
    pressure = m.state("P", 10.0, lower=0.0, unit="bar")
    grate = m.state("grate", 40.0, unit="t/h")
    bark_steam = m.state("bark_steam", 40.0, unit="t/h")
    gas_steam = m.state("gas_steam", 1.0, unit="t/h")
    bark = m.input("bark", 40.0, lower=10.0, upper=50.0, unit="t/h")
    gas = m.input("gas", 1.0, lower=0.0, upper=30.0, unit="t/h")
    vent = m.input("vent", 1.0, lower=0.0, upper=30.0, unit="t/h")
    demand = m.disturbance("demand", 40.0, lower=30.0, upper=58.0, unit="t/h")
    quality = m.disturbance("bark_quality", 1.0, lower=0.85, upper=1.1)

    m.derivative(grate, (quality * bark - grate) / 4.0)
    m.derivative(bark_steam, (grate - bark_steam) / 6.0)
    m.derivative(gas_steam, (gas - gas_steam) / 0.5)
    m.derivative(pressure, (bark_steam + gas_steam - vent - demand) / 25.0)

    m.measure("P", pressure, noise=0.005)
    m.constrain("P_min", 10.0 - pressure, unit="bar", tolerance=0.02)
    m.trip("low_pressure", 8.5 - pressure)
    m.trip("high_pressure", pressure - 12.5)
    m.minimize(8.0 * bark + 32.0 * gas + 6.0 * pressure, unit="$", per="h")
    return m.build()
