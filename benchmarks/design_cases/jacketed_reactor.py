"""An exothermic reactor that is open-loop unstable, with a cooling jacket and a trip.

A -> B. A hot reactor wastes less A, so it runs at its temperature limit, 6 K short of the trip.
The cooling water's pressure and temperature upset the jacket before they reach the reactor, whose
thermowell lags. All numbers are our choice.
"""

import casadi as ca

import plantwide as pw


def plant() -> pw.Plant:
    m = pw.Model("jacketed-reactor", time_unit="min", description=__doc__)
    c_a = m.state("cA", 2.0, lower=0.0, unit="kmol/m3")
    t = m.state("T", 350.0, lower=300.0, upper=420.0, unit="K")
    jacket = m.state("Tj", 325.0, unit="K")
    thermowell = m.state("T_well", 350.0, unit="K")
    opening = m.state("opening", 0.35)
    valve = m.input("valve", 0.35, lower=0.0, upper=1.0)
    c_feed = m.disturbance("cA_feed", 5.0, lower=4.6, upper=5.4, unit="kmol/m3")
    t_water = m.disturbance("T_water", 295.0, lower=288.0, upper=302.0, unit="K")
    pressure = m.disturbance("P_water", 3.0, lower=2.0, upper=4.0, unit="bar")

    residence_time = 30.0
    rate = 0.05 * ca.exp(9000.0 * (1 / 350.0 - 1 / t)) * c_a
    removed = 0.12 * (t - jacket)  # K/min
    water = opening * ca.sqrt(pressure / 3.0)
    m.derivative(c_a, (c_feed - c_a) / residence_time - rate)
    m.derivative(t, (320.0 - t) / residence_time + 40.0 * rate - removed)
    m.derivative(jacket, 1.0 * water * (t_water - jacket) + 3.5 * removed)
    m.derivative(thermowell, (t - thermowell) / 0.5)
    m.derivative(opening, (valve - opening) / 0.1)

    m.measure("T_well", thermowell, noise=0.03)
    m.measure("Tj", jacket, noise=0.05)
    m.constrain("T_max", t - 350.0, unit="K", tolerance=0.1)
    m.trip("runaway", t - 356.0)
    m.minimize(10.0 * c_a + 0.5 * water, unit="$")
    return m.build()
