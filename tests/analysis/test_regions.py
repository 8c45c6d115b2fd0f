"""The map of active sets, against problems whose regions are known in closed form."""

import itertools

import numpy as np
import pytest

import plantwide as pw
from plantwide.analysis.regions.disturbance_box import Box
from plantwide.analysis.regions.region_map import regions


def tracking(count, *, floor=None, limits=(0.5,)):
    """Each input wants to follow its disturbance, but the first ones may not pass `limits`."""
    m = pw.Model("tracking")
    u = [m.input(f"u{i}", 0.1) for i in range(count)]
    d = [m.disturbance(f"d{i}", 0.2, lower=0.0, upper=1.0) for i in range(count)]
    for i, limit in enumerate(limits):
        m.constrain(f"g{i}", u[i] - limit)
    if floor is not None:
        m.constrain("floor", d[0] - floor - u[0])
    m.minimize(sum((a - b) ** 2 for a, b in zip(u, d, strict=True)))
    return m.build()


def test_boundaries_multipliers_and_the_infeasible_part_on_a_line():
    found = regions(tracking(1, floor=0.3))
    assert list(found.table["active"]) == [(), ("g0",), ()]
    assert list(found.table["status"]) == ["optimal", "optimal", "infeasible"]
    assert found.table["share"].to_numpy() == pytest.approx([0.5, 0.3, 0.2], abs=1e-3)
    assert found.boundaries["d0"].to_numpy() == pytest.approx([0.5, 0.8], abs=1e-5)
    held = found.points[found.points["region"] == 2]
    assert held["multiplier.g0"].to_numpy() == pytest.approx(2 * (held["d0"] - 0.5), abs=1e-6)
    assert "infeasible" in found.notes[0]


def test_a_region_thinner_than_the_grid_is_found():
    m = pw.Model("thin")
    u, v = m.input("u", 0.1, upper=0.503), m.input("v", 0.1, upper=0.504)
    d = m.disturbance("d", 0.2, lower=0.0, upper=1.0)
    m.minimize((u - d) ** 2 + (v - d) ** 2)
    shares = regions(m.build()).table.set_index("active")["share"].to_dict()
    assert shares["u.upper",] == pytest.approx(0.001, rel=1e-3)


@pytest.mark.parametrize("count", [2, 8])
def test_any_number_of_disturbances(count):
    found = regions(tracking(count, limits=(0.52, 0.77)))
    shares = found.table.set_index("active")["share"].to_dict()
    exact = {(): 0.52 * 0.77, ("g0",): 0.48 * 0.77, ("g1",): 0.52 * 0.23, ("g0", "g1"): 0.48 * 0.23}
    assert shares == pytest.approx(exact, abs=0.025)
    off = np.minimum(abs(found.boundaries["d0"] - 0.52), abs(found.boundaries["d1"] - 0.77))
    assert len(off) > 20
    assert off.max() < 0.002
    assert pw.plot(found)["regions"].axes


def test_sampled_corners_average_a_quadratic_as_all_corners_do():
    corners = 2 * Box(tracking(7)).corners(8) - 1
    everything = np.array(list(itertools.product([-1, 1], repeat=7)))
    assert corners.shape == (8, 7)
    assert np.array_equal(corners.T @ corners / 8, everything.T @ everything / 128)
    assert not corners.sum(axis=0).any()


def test_setting_a_disturbance_fixes_it():
    found = regions(tracking(2, limits=(0.5, 0.5)), {"d1": 0.9})
    assert found.disturbances == ("d0",)
    assert set(found.table["active"]) == {("g1",), ("g0", "g1")}


def test_the_command(cli, tmp_path):
    data = cli("regions", "williams-otto", "--json", "--out", "map").json
    assert sorted(region["active"] for region in data["regions"]) == [["x_G"], ["x_G", "x_A"]]
    assert data["boundaries"][0]["points"] == [{"F_A": pytest.approx(1.6003, abs=1e-4)}]
    assert (tmp_path / "map" / "regions.png").stat().st_size
    assert "x_G, x_A" in cli("regions", "williams-otto", "--points", 5).out


def test_without_ranges_it_says_how_to_add_them():
    m = pw.Model("open")
    m.minimize((m.input("u", 1.0) - m.disturbance("feed", 5.0)) ** 2)
    with pytest.raises(pw.InputError, match=r'm.disturbance\("feed", 5, lower=4, upper=6\)'):
        regions(m.build())


def test_many_disturbances_are_scanned_one_at_a_time():
    m = pw.Model("wide")
    u = m.input("u", 0.0, lower=-5.0, upper=0.5)
    d = [m.disturbance(f"d{i}", 0.0, lower=-1.0, upper=1.0) for i in range(10)]
    m.minimize((u - d[0] - 0.01 * sum(d[1:])) ** 2)
    found = pw.regions(m.build())
    (boundary,) = found.boundaries.to_dict("records")
    assert [boundary["d0"], boundary["d1"]] == pytest.approx([0.5, 0], abs=0.004)
    assert list(found.table["share"]) == pytest.approx([0.75, 0.25], abs=0.04)
    assert "16 of the 1,024 corners" in found.notes[0]
