"""Small plants with dead time."""

import plantwide as pw


def plant_with(equations):
    """`equations(m, u, d)` gives y. The cost is y², and all is zero at the optimum."""
    m = pw.Model("late")
    y = equations(m, m.input("u", 0.0, lower=-50, upper=50), m.disturbance("d", 0.0))
    m.measure("y", y)
    m.minimize(y**2)
    return m.build()


def lag(m, name, signal, tau):
    x = m.state(name, 0.0)
    m.derivative(x, (signal - x) / tau)
    return x


PLACES = {
    "before": lambda time: lambda m, u, d: lag(m, "x", m.delay(u + d, time), 2.0),
    "after": lambda time: lambda m, u, d: m.delay(lag(m, "x", u + d, 2.0), time),
    "nested": lambda time: (
        lambda m, u, d: m.delay(
            lag(m, "x", m.delay(m.delay(u + d, time / 4), time / 4), 2.0), time / 2
        )
    ),
}
"""A lag of 2, and a dead time in several places."""
