"""The Tennessee Eastman process: an unstable reactor, a separator, a recycle and a stripper.

The gases A, C, D and E react to the liquid products G and H. B is inert, and F is a by-product.

             +----------- 8 ----------- compressor <-------+---- 9 -> purge
             v                                             |
    A -1-> mixing                                          |
    D -2-> volume --6-> reactor --7-> condenser -----> separator
    E -3->  (m)           (r)                             (s)
             ^                                             | 10
             +----------- 5 ----------- stripper (c) <-----+
                             A and C -4-> |  +-- 11 -> product

Each vessel holds eight amounts and an energy, such as nA_r and U_r. The other states are the
coolants' outlet temperatures Twr and Tws, and the valve positions v1 to v12. The guesses are the
base case. The inputs are:

    XMV1  D feed     XMV4  A/C feed            XMV7  separator liquid   XMV10  reactor coolant
    XMV2  E feed     XMV5  compressor bypass   XMV8  product            XMV11  condenser coolant
    XMV3  A feed     XMV6  purge               XMV9  steam              XMV12  agitator

The measurements XMEAS1 to XMEAS41 are:

    1 to 4    A, D, E and A/C feed           15, 16    stripper level and pressure
    5, 6      recycle and reactor feed       17, 18    product flow and stripper temperature
    7, 8, 9   reactor pressure, level and    19, 20    steam and compressor work
              temperature                    21, 22    reactor and condenser coolant outlets
    10        purge                          23 to 28  A to F in the reactor feed
    11 to 14  separator temperature, level,  29 to 36  A to H in the purge
              pressure and liquid flow       37 to 41  D to H in the product

The equations, constants, noise and shutdown limits are those of the Fortran of J. J. Downs and
E. F. Vogel, "A plant-wide industrial process control problem", Comput. Chem. Eng. 17 (1993) 245.
The prices and the normal limits are printed there. The back-offs to 2800 kPa and 65 %, and the
setpoints of the modes, are from N. L. Ricker's Tennessee Eastman Challenge Archive. The names of
the disturbances are our choice, as are the ranges of avail_A and of the orders.
"""

import plantwide as pw
from plantwide.plants.tennessee_eastman.economics import (
    MODES,
    add_limits,
    add_orders,
    operating_cost,
)
from plantwide.plants.tennessee_eastman.flowsheet import add_flowsheet
from plantwide.plants.tennessee_eastman.instruments import add_sensors, add_trips

# The nominal value, the range that the original's switches cover, and the unit.
_DISTURBANCES = {
    "xA4": (0.485, 0.455, 0.515, "mol/mol"),  # IDV1, IDV2 and IDV8
    "xB4": (0.005, 0.002, 0.01, "mol/mol"),  # IDV2 and IDV8
    "T_D": (45.0, 35.0, 55.0, "°C"),  # IDV3 and IDV9
    "T_C": (45.0, 35.0, 55.0, "°C"),  # IDV10
    "Tw_reactor": (35.0, 25.0, 45.0, "°C"),  # IDV4 and IDV11
    "Tw_condenser": (40.0, 30.0, 50.0, "°C"),  # IDV5 and IDV12
    "avail_A": (1.0, 0.8, 1.0, ""),  # IDV6 takes it to 0, which is a fault and not to be expected
    "avail_C": (1.0, 0.8, 1.0, ""),  # IDV7
    "kinetics1": (1.0, 0.75, 1.25, ""),  # IDV13
    "kinetics2": (1.0, 0.75, 1.25, ""),  # IDV13
    "ua_steam": (1.0, 0.75, 1.25, ""),  # IDV16
    "ua_reactor": (1.0, 0.65, 1.0, ""),  # IDV17
    "ua_condenser": (1.0, 0.75, 1.0, ""),  # IDV18
    "cv_reactor": (1.0, 0.75, 1.0, ""),  # IDV20
}
_HIGHEST_FLOOR = 10.0


def plant(
    orders: str = "volume", mode: int = 1, valve_floor: float = 0.0, agitator: float = 50.0
) -> pw.Plant:
    """Time is in h, pressures are gauge, and the cost is in $/h.

    `orders` says what the product must meet. With "volume", `rate_order` and `G_order` are
    setpoints for XMEAS17 and XMEAS40. With "mass", `production` is the kg/h of G and H, and
    `G_share` the mass fraction of G in that. `mode`, from 1 to 6, gives their nominal values.
    `valve_floor` is the lower limit of every input in %; Ricker's optima have 1. `agitator` is
    the guess of XMV12 in %, at which an optimum leaves it; he has 100.
    """
    if orders not in ("volume", "mass"):
        raise pw.InputError(f'orders is {orders!r}; give "volume" or "mass"')
    if mode not in list(MODES):
        raise pw.InputError(f"mode is {mode!r}; give a whole number from 1 to 6")
    if not (isinstance(valve_floor, int | float) and 0 <= valve_floor <= _HIGHEST_FLOOR):
        raise pw.InputError(f"valve_floor is {valve_floor!r}; give 0 to {_HIGHEST_FLOOR:g}, in %")
    if not (isinstance(agitator, int | float) and valve_floor <= agitator <= 100):
        raise pw.InputError(f"agitator is {agitator!r}; give {valve_floor:g} to 100, in %")

    m = pw.Model("tennessee-eastman", time_unit="h", description=__doc__)
    d = {
        name: m.disturbance(name, nominal, lower=lower, upper=upper, unit=unit)
        for name, (nominal, lower, upper, unit) in _DISTURBANCES.items()
    }
    flowsheet = add_flowsheet(m, d, valve_floor, agitator)
    xmeas = add_sensors(m, flowsheet)
    add_trips(m, flowsheet)
    add_orders(m, xmeas, flowsheet.streams[11], MODES[mode], by_mass=orders == "mass")
    add_limits(m, xmeas)
    m.minimize(operating_cost(m, xmeas, flowsheet.streams), unit="$")
    return m.build()
