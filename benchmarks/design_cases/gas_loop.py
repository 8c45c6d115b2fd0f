"""A gas-phase reactor with a separator, a recycle compressor and a purge for the inert.

The feed is A with a little inert I. In the reactor 2 A -> B. B condenses in the separator and takes
some A with it. Each pressure is a sum of holdups, and so is the level, which integrates. A small
purge saves A, but lets the inert build up and slow the reaction. All numbers are our choice.
"""

import casadi as ca

import plantwide as pw


def plant() -> pw.Plant:
    m = pw.Model("gas-loop", time_unit="h", description=__doc__)
    a = m.state("reactor_A", 34.0, lower=0.0, unit="kmol")
    b = m.state("reactor_B", 5.0, lower=0.0, unit="kmol")
    inert = m.state("reactor_I", 11.0, lower=0.0, unit="kmol")
    gas_a = m.state("gas_A", 17.0, lower=0.0, unit="kmol")
    gas_inert = m.state("gas_I", 6.0, lower=0.0, unit="kmol")
    liquid_a = m.state("liquid_A", 1.0, lower=0.0, unit="kmol")
    liquid_b = m.state("liquid_B", 24.0, lower=0.0, unit="kmol")
    feed = m.input("feed", 100.0, lower=0.0, upper=200.0, unit="kmol/h")
    purge = m.input("purge", 8.0, lower=0.0, upper=40.0, unit="kmol/h")
    recycle = m.input("recycle", 380.0, lower=100.0, upper=400.0, unit="kmol/h")
    product = m.input("product", 48.0, lower=0.0, upper=120.0, unit="kmol/h")
    impurity = m.disturbance("impurity", 0.02, lower=0.01, upper=0.04, unit="mol/mol")
    activity = m.disturbance("activity", 1.0, lower=0.75, upper=1.15)

    holdup, gas, liquid = a + b + inert, gas_a + gas_inert, liquid_a + liquid_b
    pressure, separator_pressure, level = 1.0 * holdup, 2.0 * gas, 2.0 * liquid  # bar, bar, %
    y = gas_inert / gas
    made = activity * 1.35 * a * (1 - b / (0.6 * a))
    effluent = 110.0 * (pressure - separator_pressure) / holdup  # of the holdup, each hour
    dissolved = 0.05 * (1 - y) * effluent * b
    m.derivative(a, feed * (1 - impurity) + recycle * (1 - y) - 2 * made - effluent * a)
    m.derivative(b, made - effluent * b)
    m.derivative(inert, feed * impurity + recycle * y - effluent * inert)
    m.derivative(gas_a, effluent * a - dissolved - (recycle + purge) * (1 - y))
    m.derivative(gas_inert, effluent * inert - (recycle + purge) * y)
    m.derivative(liquid_a, dissolved - product * liquid_a / liquid)
    m.derivative(liquid_b, effluent * b - product * liquid_b / liquid)

    m.measure("P", pressure, noise=0.02, unit="bar")
    m.measure("P_separator", separator_pressure, noise=0.02, unit="bar")
    m.measure("level", level, noise=0.2, unit="%")
    m.measure("inert", y, noise=0.002, period="6 min", delay="6 min", unit="mol/mol")
    m.constrain("P_max", pressure - 50.0, unit="bar")
    m.trip("relief", pressure - 53.0)
    m.trip("carry_over", level - 90.0)
    m.trip("blow_by", 10.0 - level)
    compression = 0.5 * recycle * ca.log(pressure / separator_pressure)
    m.minimize(10.0 * feed + compression - 32.0 * effluent * b, unit="$")
    return m.build()
