"""The Wood-Berry column, which separates methanol from water: every path has its own dead time.

Both products must meet their purity, at the least use of steam. The transfer functions and the
operating point are those of Wood and Berry, Chem. Eng. Sci. 28 (1973) 1707. The limits, the noise
and the cost are our choice.
"""

import control

import plantwide as pw


def plant() -> pw.Plant:
    m = pw.Model("wood-berry", time_unit="min", description=__doc__)
    reflux = m.input("R", 1.95, lower=1.0, upper=3.0, unit="lb/min")
    steam = m.input("S", 1.71, lower=1.0, upper=2.5, unit="lb/min")
    feed = m.disturbance("F", 2.45, lower=2.1, upper=2.8, unit="lb/min")

    def path(change, gain, lag, dead_time):
        return m.linear(control.tf(gain, [lag, 1]), m.delay(change, dead_time))

    r, s, f = reflux - 1.95, steam - 1.71, feed - 2.45
    top = 96.25 + path(r, 12.8, 16.7, 1) + path(s, -18.9, 21.0, 3) + path(f, 3.8, 14.9, 8.1)
    bottom = 0.5 + path(r, 6.6, 10.9, 7) + path(s, -19.4, 14.4, 3) + path(f, 4.9, 13.2, 3.4)

    m.measure("xD", top, noise=0.01, unit="wt %")
    m.measure("xB", bottom, noise=0.01, unit="wt %")
    m.constrain("top", 96.25 - top, unit="wt %")
    m.constrain("bottom", bottom - 0.5, unit="wt %")
    m.minimize(steam, unit="lb")
    return m.build()
