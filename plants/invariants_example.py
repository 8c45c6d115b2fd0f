"""A static example whose optimum follows exactly from two rational measurements.

    J = u1 (u1 − 2 d2) + u2 (u2 − 2 d1)
    y1 = 2 (d2 + d1² − 1) / (u1 d1)        y2 = (d1 − 1) / u1

The optimum is u1 = d2 and u2 = d1. This is the motivating example of Jäschke, Narasimhan and
Skogestad, "Explicit Real-Time Optimization" (slides, NTNU). They print u2 − d1 in J and −d1² in y1,
but their results belong to the equations above. All values are our choice.
"""

import plantwide as pw


def plant() -> pw.Plant:
    """Nothing has a unit. Time is in s."""
    m = pw.Model("invariants-example", description=__doc__)
    u1 = m.input("u1", 1.0, lower=0.1, upper=5.0)
    u2 = m.input("u2", 2.0, lower=0.1, upper=5.0)
    d1 = m.disturbance("d1", 2.0, lower=1.0, upper=3.0)
    d2 = m.disturbance("d2", 1.0, lower=0.5, upper=1.5)
    m.measure("y1", 2 * (d2 + d1**2 - 1) / (u1 * d1), noise=0.005)
    m.measure("y2", (d1 - 1) / u1, noise=0.005)
    m.minimize(u1 * (u1 - 2 * d2) + u2 * (u2 - 2 * d1))
    return m.build()
