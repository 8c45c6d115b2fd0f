"""pH neutralisation in reaction invariants, with the pH as an algebraic state.

After Henson and Seborg, IEEE Trans. Control Syst. Technol. 2 (1994) 169; the constants were not
checked against it. The pH band, the ranges, the noise and the cost of base are our choice.
"""

import plantwide as pw


def plant() -> pw.Plant:
    m = pw.Model("ph-neutralisation", time_unit="s", description=__doc__)
    level = m.state("h", 14.0, lower=0.0, unit="cm")
    w_a = m.state("Wa", -4.32e-4, unit="mol/L")
    w_b = m.state("Wb", 5.28e-4, unit="mol/L")
    ph = m.algebraic("pH", 7.0, lower=0.0, upper=14.0)
    base = m.input("base", 15.6, lower=0.0, upper=30.0, unit="mL/s")
    acid = m.disturbance("acid", 16.6, lower=14.6, upper=18.6, unit="mL/s")
    buffer = m.disturbance("buffer", 0.55, lower=0.1, upper=1.2, unit="mL/s")

    carbonate = (1 + 2 * 10 ** (ph - 10.25)) / (1 + 10 ** (6.35 - ph) + 10 ** (ph - 10.25))
    m.equation(ph, w_a + 10 ** (ph - 14) - 10 ** (-ph) + w_b * carbonate)
    area = 207.0
    charge = acid * (3e-3 - w_a) + buffer * (-0.03 - w_a) + base * (-3.05e-3 - w_a)
    carbon = -acid * w_b + buffer * (0.03 - w_b) + base * (5e-5 - w_b)
    m.derivative(level, (acid + buffer + base - 4.59 * (level + 11.5) ** 0.607) / area)
    m.derivative(w_a, charge / (area * level))
    m.derivative(w_b, carbon / (area * level))

    m.measure("pH", ph, noise=0.02, delay="10 s")
    m.measure("h", level, noise=0.05)
    m.constrain("sour", 7.0 - ph)
    m.constrain("caustic", ph - 9.0)
    m.minimize(base, unit="mL")
    return m.build()
