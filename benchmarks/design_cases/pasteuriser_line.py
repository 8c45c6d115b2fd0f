"""Three tanks and a pasteuriser in series, run for the most product. The bottleneck moves.

    supply -> tank 1 -> pasteuriser -> tank 2 -> tank 3 -> filter

The throughput is limited by the supply, by the filter as it clogs, or by the steam when the feed
is cold. The levels integrate. The liquid spoils while it waits, so low levels are best, but an
empty tank trips its pump. All numbers are our choice.
"""

import plantwide as pw


def plant() -> pw.Plant:
    m = pw.Model("pasteuriser-line", time_unit="min", description=__doc__)
    levels = m.states("level", [25.0, 25.0, 25.0], lower=0.0, upper=100.0, unit="%")
    t = m.state("T", 72.0, unit="°C")
    duty = m.state("duty", 0.85)
    inlet = m.input("inlet", 0.95, lower=0.0, upper=1.0)
    pump1 = m.input("pump1", 1.0, lower=0.2, upper=1.6, unit="m3/min")
    pump2 = m.input("pump2", 1.0, lower=0.0, upper=1.6, unit="m3/min")
    outlet = m.input("outlet", 0.85, lower=0.0, upper=1.0)
    steam = m.input("steam", 0.85, lower=0.0, upper=1.0)
    supply = m.disturbance("supply", 1.0, lower=0.8, upper=1.3, unit="m3/min")
    capacity = m.disturbance("filter", 1.2, lower=0.85, upper=1.35, unit="m3/min")
    t_feed = m.disturbance("T_feed", 20.0, lower=5.0, upper=25.0, unit="°C")

    flows = [supply * inlet, pump1, pump2, capacity * outlet]
    m.derivative(duty, (steam - duty) / 0.5)
    m.derivative(t, (pump1 * (t_feed - t) + 60.0 * duty) / 4.0)
    m.measure("T", t, noise=0.05, delay="10 s")
    m.constrain("pasteurised", 72.0 - t, unit="K")

    spoilage = 0.0
    for i in range(3):
        level, name = levels[i], f"level{i + 1}"
        m.derivative(level, 5.0 * (flows[i] - flows[i + 1]))  # a tank holds 20 m3
        m.measure(name, level, noise=0.1)
        m.constrain(f"low{i + 1}", 25.0 - level, unit="%", tolerance=0.5)
        m.trip(f"empty{i + 1}", 10.0 - level)
        m.trip(f"overflow{i + 1}", level - 95.0)
        spoilage += 0.01 * level
    m.minimize(2.0 * duty + spoilage - 10.0 * flows[-1], unit="$")
    return m.build()
