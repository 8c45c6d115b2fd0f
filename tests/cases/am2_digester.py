"""The two-step anaerobic digester AM2, run for the most methane within an effluent limit.

Source: Bernard, Hadj-Sadok, Dochain, Genovesi and Steyer, Biotechnol. Bioeng. 75 (2001) 424
(constants not checked against it). The limits are our choice.
"""

import plantwide as pw


def plant() -> pw.Plant:
    m = pw.Model("am2_digester", time_unit="d")
    x1 = m.state("X1", 0.2, lower=0, unit="g/l")
    x2 = m.state("X2", 0.4, lower=0, unit="g/l")
    s1 = m.state("S1", 2.0, lower=0, unit="g/l")
    s2 = m.state("S2", 8.0, lower=0, unit="mmol/l")
    d = m.input("D", 0.5, lower=0.05, upper=1.5, unit="1/d")
    s1_in = m.disturbance("S1in", 5.8, lower=4.0, upper=10.0, unit="g/l")
    s2_in = m.disturbance("S2in", 52.0, lower=30.0, upper=100.0, unit="mmol/l")
    mu1 = 1.2 * s1 / (7.1 + s1)
    mu2 = 0.74 * s2 / (9.28 + s2 + s2**2 / 256)
    m.derivative(x1, (mu1 - 0.5 * d) * x1)
    m.derivative(x2, (mu2 - 0.5 * d) * x2)
    m.derivative(s1, d * (s1_in - s1) - 42.14 * mu1 * x1)
    m.derivative(s2, d * (s2_in - s2) + 116.5 * mu1 * x1 - 268 * mu2 * x2)
    methane = 453 * mu2 * x2
    m.measure("qM", methane, noise=0.5, unit="mmol/l/d")
    m.measure("S1", s1, noise=0.05, period="1 h")
    m.measure("S2", s2, noise=0.3, period="30 min")
    m.constrain("acids", s2 - 20, unit="mmol/l")
    m.minimize(-methane, unit="mmol/l")
    return m.build()
