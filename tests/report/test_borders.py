"""The borders that a map of regions draws, against shapes that are known."""

import numpy as np
import pytest

import plantwide as pw
from plantwide.report.figures.borders import depths, interpolated

GRID = np.linspace(0, 1, 201)
NODES = np.stack(np.meshgrid(GRID, GRID), axis=-1)
POINTS = NODES[::10, ::10].reshape(-1, 2)


def test_a_round_border_is_drawn_round():
    m = pw.Model("disc")
    u, v = m.input("u", 0.1), m.input("v", 0.1)
    a, b = (m.disturbance(name, 0.1, lower=-1, upper=1) for name in "ab")
    m.constrain("disc", u**2 + v**2 - 0.5)
    m.minimize((u - a) ** 2 + (v - b) ** 2)
    panel = pw.plot(pw.regions(m.build(), points=81))["regions"].axes[0]
    border = np.concatenate([path.vertices for path in panel.collections[-1].get_paths()])
    assert len(border) > 100
    assert np.hypot(*border.T) == pytest.approx(np.sqrt(0.5), abs=0.005)


def test_each_part_of_a_region_has_its_number():
    m = pw.Model("band")
    u = m.input("u", 0.1)
    a, b = (m.disturbance(name, 0.1, lower=-1, upper=1) for name in "ab")
    m.constrain("band", u**2 - 0.36)
    m.minimize((u - a) ** 2 + b * 0.1)
    found = pw.regions(m.build(), points=49)
    numbers = sorted(pw.plot(found)["regions"].axes[0].texts, key=lambda t: t.get_position())
    assert [number.get_text() for number in numbers] == ["2", "1", "2"]
    places = np.array([number.get_position() for number in numbers])
    assert places == pytest.approx(np.array([[-0.8, 0], [0, 0], [0.8, 0]]), abs=0.05)


def test_a_sharp_corner_makes_no_islands():
    def region(places):
        return 1 + (places > 0.62).all(axis=-1)

    along = np.linspace(0.63, 1, 8)
    beside = [(0.62 + side, place) for place in along for side in (-1e-4, 1e-4)]
    points = np.r_[POINTS, beside, np.fliplr(beside)]
    wrong = (depths(points, region(points), GRID)[2] > 0) != (region(NODES) == 2)
    assert wrong.mean() < 0.005


@pytest.mark.parametrize("share", [0.02, 0.5])
def test_scattered_failures_stay_where_they_are(share):
    failed = np.random.default_rng(0).random(len(POINTS)) < share
    drawn = depths(POINTS, failed.astype(int), GRID)[1] > 0
    assert np.array_equal(drawn[::10, ::10].ravel(), failed)
    assert drawn.mean() == pytest.approx(failed.mean(), abs=0.03)


def test_a_price_is_shaded_up_to_where_the_plant_is_infeasible():
    m = pw.Model("ledge")
    u = m.input("u", 0.1, lower=0)
    a, b = (m.disturbance(name, 0.1, lower=0, upper=1) for name in "ab")
    m.constrain("room", u + a + b / 2 - 1)
    m.minimize((u - 2) ** 2)
    panel = pw.plot(pw.regions(m.build(), points=81))["regions"].axes[1]
    shaded = panel.images[0].get_array().filled(np.nan)
    across, up = np.meshgrid(*(np.linspace(0, 1, len(shaded)),) * 2)
    room = 1 - across - up / 2
    assert shaded[room > 0.01] == pytest.approx(2 * (2 - room[room > 0.01]), abs=0.05)
    assert np.isnan(shaded[room < -0.01]).all()


def test_a_jump_at_a_border_is_not_smeared():
    regions = 1 + (POINTS[:, 0] > 0.62) + (POINTS[:, 0] > 0.99)  # The third lies on a line.
    inside = depths(POINTS, regions, GRID)
    values = interpolated(POINTS, regions, 10.0 * regions, inside, GRID)
    for region, depth in inside.items():
        assert values[depth > 0] == pytest.approx(10 * region)
