import plantwide as pw


def plant() -> pw.Plant:
    m = pw.Model("tank", time_unit="min")
    h = m.state("h", guess=1.0, unit="m")
    q = m.input("q", guess=0.5, lower=0.0, upper=2.0, unit="m3/min")
    f = m.disturbance("f", nominal=0.5, lower=0.2, upper=0.8)
    k = m.parameter("k", 0.5)
    m.derivative(h, q + f - k * h)
    m.measure("level", h, noise=0.01)
    m.constrain("overflow", h - 3.0)
    m.minimize((h - 2.0) ** 2 + 0.1 * q)
    return m.build()
