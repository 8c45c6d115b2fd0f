"""Parallel units that share a total load: at the optimum their marginal costs are equal.

Unit i follows its command u_i with a lag, and carrying the load x_i costs a_i x_i². The loads must
add up to `total`. The cost coefficients are disturbances, as when equipment fouls.

The problem is that of section 4 in Krishnamoorthy and Skogestad, "Linear Combination of Gradients
as Optimal Controlled Variables", ESCAPE 30, 2020. The paper gives no numbers: all are our choice.
With three units the optimum is u = (4, 2, 1), at a cost of 28 and a marginal cost of 8.
"""

import plantwide as pw


def plant(units: int = 3) -> pw.Plant:
    """Time is in min, and the cost in $/min. Each unit costs twice as much as the one before."""
    if not (isinstance(units, int) and 2 <= units <= 12):
        raise pw.InputError(f"units is {units!r}; give a whole number from 2 to 12")
    m = pw.Model("parallel-units", time_unit="min", description=__doc__)
    total = m.disturbance("total", 7.0, lower=5.0, upper=9.0, unit="t/min")
    lag = m.parameter("lag", 2.0, unit="min", source="our choice")
    delivered = cost = 0
    for i in range(1, units + 1):
        load = m.state(f"x{i}", 7.0 / units, unit="t/min")
        command = m.input(f"u{i}", 7.0 / units, lower=0.0, upper=10.0, unit="t/min")
        nominal = 2.0 ** (i - 1)
        a = m.disturbance(
            f"a{i}", nominal, lower=0.5 * nominal, upper=1.5 * nominal, unit="$ min/t2"
        )
        m.derivative(load, (command - load) / lag)
        m.measure(f"x{i}", load, noise=0.01)
        m.measure(f"marginal{i}", 2 * a * load, noise=0.05, unit="$/t")
        delivered, cost = delivered + load, cost + a * load**2
    m.measure("surplus", delivered - total, noise=0.01, unit="t/min")
    m.constrain("demand", delivered - total, equality=True, unit="t/min")
    m.minimize(cost, unit="$")
    return m.build()
