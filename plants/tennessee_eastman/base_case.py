"""Downs and Vogel's base case, from their Fortran: the guesses of the states and the inputs."""

# lbmol in the reactor, the separator, the stripper and the mixing volume.
_AMOUNTS = {
    "A": (10.40491389, 63.75581199, 0.4306056376, 107.7562698),
    "B": (4.363996017, 26.74026066, 0.0079906200783, 29.77250546),
    "C": (7.570059737, 46.38532432, 0.9056036089, 88.32481135),
    "D": (0.4230042431, 0.2464521543, 0.016054258216, 23.03929507),
    "E": (24.15513437, 15.20484404, 0.7509759687, 62.85848794),
    "F": (2.942597645, 1.852266172, 0.088582855955, 5.546318688),
    "G": (154.3770655, 52.44639459, 48.27726193, 11.92244772),
    "H": (159.186596, 41.20394008, 39.38459028, 5.555448243),
}
AMOUNTS = {v: {c: row[i] for c, row in _AMOUNTS.items()} for i, v in enumerate("rscm")}
ENERGIES = {"r": 2.808522723, "s": 0.569931776, "c": 0.3755297257, "m": 0.9218489762}  # MMBtu
TEMPERATURES = {"r": 120.4, "s": 80.1, "c": 65.7, "m": 86.1}  # °C; Newton's method starts here
COOLANT_TEMPERATURES = {"Twr": 94.59927549, "Tws": 77.29698353}

# Each valve's position in %, and its time constant in s.
VALVES = {
    "D feed": (63.05263039, 8),
    "E feed": (53.97970677, 8),
    "A feed": (24.64355755, 6),
    "A/C feed": (61.30192144, 9),
    "compressor bypass": (22.21, 7),
    "purge": (40.06374673, 5),
    "separator liquid": (38.1003437, 5),
    "product": (46.53415582, 5),
    "steam": (47.44573456, 120),
    "reactor coolant": (41.10581288, 5),
    "condenser coolant": (18.11349055, 5),
    "agitator": (50.0, 5),
}
