"""A reactor, a column and a recycle, with the feed given and the least boilup sought.

After Wu and Yu, Comput. Chem. Eng. 20 (1996) 1291; the constants were not checked against it.
"""

import plantwide as pw


def plant() -> pw.Plant:
    m = pw.Model("reactor_column_recycle", time_unit="h")
    n, feed_stage, tray = 22, 12, 24.0
    f0 = m.disturbance("F0", 460.0, lower=368.0, upper=552.0, unit="kmol/h")
    z0 = m.disturbance("z0", 0.9, lower=0.8, upper=1.0)
    f, reflux, v, d, b = (
        m.input(k, g, lower=0.0, upper=5000.0, unit="kmol/h")
        for k, g in (("F", 958), ("L", 778), ("V", 1276), ("D", 498), ("B", 460))
    )
    m_r = m.state("Mr", 2700.0, lower=100, unit="kmol")
    m_d = m.state("Md", 185.0, lower=0, upper=370, unit="kmol")
    m_b = m.state("Mb", 275.0, lower=0, upper=550, unit="kmol")
    z = m.state("z", 0.43, lower=0, upper=1)
    x = [m.state(f"x{i + 1}", 0.01 + 0.81 * i / (n - 1), lower=0, upper=1) for i in range(n)]
    y = [2 * xi / (1 + xi) for xi in x]
    m.derivative(m_r, f0 + d - f)
    m.derivative(z, (f0 * (z0 - z) + d * (x[-1] - z)) / m_r - 0.341 * z)
    m.derivative(m_b, reflux + f - v - b)
    m.derivative(m_d, v - reflux - d)
    m.derivative(x[0], ((reflux + f) * (x[1] - x[0]) - v * (y[0] - x[0])) / m_b)
    for i in range(1, n - 1):
        down = reflux + f if i < feed_stage else reflux
        fed = f * (z - x[i]) if i == feed_stage else 0
        m.derivative(x[i], (down * (x[i + 1] - x[i]) + v * (y[i - 1] - y[i]) + fed) / tray)
    m.derivative(x[-1], v * (y[-2] - x[-1]) / m_d)
    for name, level in (("Mr", m_r), ("Md", m_d), ("Mb", m_b)):
        m.measure(name, level, noise=0.5)
    m.measure("xB", x[0], noise=1e-4, delay="2 min")
    m.measure("xD", x[-1], noise=2e-3, delay="2 min")
    m.measure("z", z, noise=2e-3, delay="2 min")
    m.measure("F0", f0, noise=2.0)
    m.constrain("full", m_r - 2800, unit="kmol")
    m.constrain("purity", x[0] - 0.0105)
    m.minimize(v, unit="kmol")
    return m.build()
