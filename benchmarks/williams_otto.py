"""The Williams-Otto reactor under two PI loops, written out by hand for the peers.

The functions use only arithmetic, and take `exp` and `maximum` from the peer's own library.
"""

import numpy as np

import plantwide as pw

SCENARIO = pw.load_scenario("williams-otto")
STRUCTURE = "constraints-only"
DT, NOISE, KAPPA = 10.0, 5e-4, 2.0
GAINS, INTEGRAL_TIMES, LIMITS = (-20.0, 200.0), (500.0, 300.0), ((1.0, 8.0), (330.0, 375.0))


def script():
    """For each sample (F_A, J*, λ_G, λ_A), and the optimum at the start."""
    feeds, hours = (1.8275, 1.3, 1.8275, 1.0), (1, 4, 4, 4)
    optima = [pw.optimize(SCENARIO.plant.with_values({"F_A": feed})) for feed in feeds]
    rows = [(feed, o.cost, *o.prices) for feed, o in zip(feeds, optima, strict=True)]
    return np.repeat(rows, [int(3600 * h / DT) for h in hours], axis=0), optima[0]


def rate_constants(t_r, exp):
    cold = -1 / t_r
    return (
        1.6599e6 * exp(6666.7 * cold),
        7.2117e8 * exp(8333.3 * cold),
        2.6745e12 * exp(11111.0 * cold),
    )


def rates(x, f_b, k, row, maximum):
    """The slopes of the six fractions, the loss, the raw loss and the two violations."""
    (a, b, c, p, e, g), (f_a, best, price_g, price_a) = x[:6], row
    r1, r2, r3 = k[0] * a * b, k[1] * b * c, k[2] * c * p
    flow = f_a + f_b
    thin = flow * (1 / 2105.0)
    cost = 79.23 * f_a + 118.34 * f_b - (1043.38 * p + 20.92 * e) * flow
    excess_g, excess_a = maximum(g - 0.08, 0.0), maximum(a - 0.12, 0.0)
    return (
        f_a * (1 / 2105.0) - thin * a - r1,
        f_b * (1 / 2105.0) - thin * b - r1 - r2,
        2 * (r1 - r2) - r3 - thin * c,
        r2 - 0.5 * r3 - thin * p,
        2 * r2 - thin * e,
        1.5 * r3 - thin * g,
        cost - best + KAPPA * (price_g * excess_g + price_a * excess_a),
        cost - best,
        excess_g,
        excess_a,
    )


def control(x, biases, noise, clip):
    """The inputs (F_B, T_r) and the next integral states."""
    errors = (0.12 - x[0] - noise[0], 0.08 - x[5] - noise[1])
    inputs = tuple(clip(biases[i] + GAINS[i] * errors[i], *LIMITS[i]) for i in range(2))
    return inputs, tuple(
        biases[i] + DT / INTEGRAL_TIMES[i] * (inputs[i] - biases[i]) for i in range(2)
    )


def runge_kutta(slope, x):
    """One classical step over a sample."""

    def ahead(k, share):
        return tuple(xi + share * DT * ki for xi, ki in zip(x, k, strict=True))

    k1 = slope(x)
    k2 = slope(ahead(k1, 0.5))
    k3 = slope(ahead(k2, 0.5))
    k4 = slope(ahead(k3, 1.0))
    return ahead([a + 2 * (b + c) + d for a, b, c, d in zip(k1, k2, k3, k4, strict=True)], 1 / 6)
