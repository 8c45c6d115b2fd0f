"""Small plants that each pose one difficulty for a design."""

import casadi as ca

import plantwide as pw


def tank(*, sensor=True, upper=2.0, high=3.0, **noise):
    m = pw.Model("tank", time_unit="min")
    h = m.state("h", guess=1.0, unit="m")
    q = m.input("q", guess=0.5, lower=0.0, upper=upper, unit="m3/min")
    f = m.disturbance("f", nominal=0.5, lower=0.2, upper=0.8)
    m.derivative(h, q + f - m.parameter("k", 0.5) * h)
    if sensor:
        m.measure("level", h, **({"noise": 0.01} | noise))
    m.constrain("overflow", h - high)
    m.minimize((h - 2.0) ** 2 + 0.1 * q)
    return m.build()


def static(*, measured=True):
    """No states, and a constraint that is active in half of the range."""
    m = pw.Model("static")
    u, v = m.input("u", 1.0, lower=-5, upper=5), m.input("v", 1.0, lower=-5, upper=5)
    d = m.disturbance("d", 1.0, lower=0.0, upper=2.0)
    m.measure("y", u - 2 * d, noise=0.01)
    e = m.disturbance("e", 0.0, lower=-0.2, upper=0.2)
    if measured:
        m.measure("total", u + v + e, noise=0.01)
    m.constrain("capacity", u + v + e - 2.2)
    m.minimize((u - d) ** 2 + (v - 1 - 0.3 * d * d) ** 2 + 0.5 * u * v)
    return m.build()


def inverse_response():
    """`strong` moves the constraint further than `direct` does, but the wrong way at first."""
    m = pw.Model("inverse")
    strong, direct = (
        m.input("strong", 1.0, lower=-3, upper=5),
        m.input("direct", 1.0, lower=-3, upper=5),
    )
    d = m.disturbance("d", 1.0, lower=0.5, upper=1.5)
    slow, fast, lagged = (m.state(name, 1.0) for name in ("slow", "fast", "lagged"))
    m.derivative(slow, (strong - slow) / 20)
    m.derivative(fast, (strong - fast) / 2)
    m.derivative(lagged, (direct + d - lagged) / 10)
    y = 4.5 * slow - 3 * fast + lagged
    m.measure("y", y, noise=0.01)
    m.constrain("high", y - 3)
    m.minimize((strong - 2) ** 2 + (direct - 2) ** 2)
    return m.build()


def two_heaters():
    """The cheap and fast heater runs out, and then the other must keep the temperature."""
    m = pw.Model("heaters", time_unit="min")
    cheap, dear = m.input("cheap", 2.0, lower=0, upper=3), m.input("dear", 0.0, lower=0, upper=5)
    load = m.disturbance("load", 2.0, lower=1.0, upper=5.0)
    t, wall = m.state("T", 20.0), m.state("wall", 0.1)
    m.derivative(wall, (dear - wall) / 3)
    m.derivative(t, (cheap + wall - load - 0.1 * (t - 20)) / 2)
    m.measure("T", t, noise=0.01)
    m.constrain("warm", 20 - t)
    m.minimize(cheap + 3 * dear)
    return m.build()


def bottleneck():
    """Throughput is worth most, until the pump that holds the level is at its limit."""
    m = pw.Model("bottleneck", time_unit="min")
    feed, pump = m.input("feed", 1.0, lower=0, upper=1.3), m.input("pump", 1.0, lower=0, upper=1.5)
    side = m.disturbance("side", 0.15, lower=0.1, upper=0.8)
    level = m.state("level", 2.0)
    m.derivative(level, (feed + side - pump) / 5)
    m.measure("level", level, noise=0.002)
    m.minimize(-feed)
    return m.build()


def levels(*, sensor=True, spare=True):
    """Two drums in series, and a heater that has an optimum of its own."""
    m = pw.Model("levels", time_unit="min")
    f = m.disturbance("f", 1.0, lower=0.7, upper=1.3)
    first, second = m.state("first", 1.0), m.state("second", 1.0)
    between, out = (m.input(name, 1.0, lower=0, upper=3) for name in ("between", "out"))
    m.derivative(first, f - between)
    m.derivative(second, between - out)
    m.measure("first", first, noise=0.001)
    if sensor:
        m.measure("second", second, noise=0.001)
    m.minimize((m.input("heat", 1.0) - out**2) ** 2 if spare else out)
    return m.build()


def product_limit():
    """The constraint is a product of a flow and a concentration, each known on its own."""
    m = pw.Model("product", time_unit="min")
    q, k = m.input("q", 1.0, lower=0.1, upper=4), m.input("k", 1.0, lower=0.1, upper=9)
    feed, c = m.disturbance("feed", 1.0, lower=0.8, upper=1.2), m.state("c", 0.5)
    m.derivative(c, q * (feed - c) - k * c)
    m.measure("c", c, noise=0.001)
    m.constrain("emission", q * c - 0.5)
    m.minimize(0.1 * k**2 - k * c)
    return m.build()


def hidden_price():
    """The optimum follows a price that no sensor knows."""
    m = pw.Model("price")
    u, x = m.input("u", 1.0), m.state("x", 2.0)
    d, price = (m.disturbance(name, 1.0, lower=0.5, upper=1.5) for name in ("d", "price"))
    m.derivative(x, (u + d - x) / 10)
    m.measure("x", x, noise=0.01)
    m.minimize((x - 2 * price) ** 2)
    return m.build()


def oscillator():
    """A pair of unstable complex poles, which SIMC does not cover."""
    m = pw.Model("oscillator")
    x, v = m.state("x", 1.0), m.state("v", 0.0)
    u, w = m.input("u", 1.0, lower=-20, upper=20), m.input("w", 1.0)
    d = m.disturbance("d", 0.0, lower=-0.5, upper=0.5)
    m.derivative(x, 0.5 * (x - 1) + v + u - 1)
    m.derivative(v, -0.2 * v - x + w + d)
    m.measure("x", x, noise=0.001)
    m.minimize((x - 1) ** 2 + (u - 1) ** 2 + (w - 1) ** 2)
    return m.build()


def cart():
    """A double integrator, with its speed measured."""
    m = pw.Model("cart")
    x, v = m.state("x", 1.0), m.state("v", 0.0)
    u, d = m.input("u", 0.0, lower=-5, upper=5), m.disturbance("d", 0.0, lower=-1, upper=1)
    m.derivative(x, v)
    m.derivative(v, u + d)
    m.measure("x", x, noise=0.001)
    m.measure("v", v, noise=0.001)
    m.minimize((x - 1 - d) ** 2)
    return m.build()


def conserved():
    """A <-> B in a closed loop: the total is an integrator that nothing moves."""
    m = pw.Model("conserved")
    a, b = m.state("a", 0.5), m.state("b", 0.5)
    u, d = m.input("u", 1.0, lower=0.1, upper=5), m.disturbance("d", 1.0, lower=0.5, upper=2)
    x = m.state("x", 1.0)
    m.derivative(a, b - a)
    m.derivative(b, a - b)
    m.derivative(x, u * d - x)
    m.measure("x", x)
    m.minimize((x - 1) ** 2 + 0.1 * u)
    return m.build()


def state_bound():
    m = pw.Model("bounded")
    x, u = m.state("x", 1.0, upper=1.2), m.input("u", 0.5)
    d = m.disturbance("d", 0.5, lower=0.0, upper=1.5)
    m.derivative(x, (u + d - x) / 5)
    m.measure("x", x, noise=0.001, period=2, delay=3)
    m.minimize((u - 0.5) ** 2 + 0.1 * ca.exp(-x))
    return m.build()
