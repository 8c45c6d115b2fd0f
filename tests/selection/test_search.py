"""The search against enumeration with the textbook formula, on random cases."""

import time
from itertools import combinations, count

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import plantwide as pw
from plantwide.analysis.selection import search

SEEDS = st.integers(0, 10**6)


@pytest.fixture(autouse=True, scope="module")
def _bound_even_small_cases():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "_FEW", 3)
        patch.setattr(search, "_MANY", 6)
        yield


def random_case(seed, n_y=11, n_u=None, n_d=None):
    rng = np.random.default_rng(seed)
    n_u, n_d = n_u or rng.integers(1, 4), n_d or rng.integers(0, 5)
    root = rng.normal(size=(n_u, n_u))
    return {
        "Gy": rng.normal(size=(n_y, n_u)),
        "Gyd": rng.normal(size=(n_y, n_d)),
        "Juu": root @ root.T + 0.1 * np.eye(n_u),
        "Jud": rng.normal(size=(n_u, n_d)),
        "Wd": rng.uniform(0.1, 1, n_d),
        "Wn": 10 ** rng.uniform(-2.5, 0, n_y),
    }


def textbook(case, subset):
    """½ trace(Juu (Gyᵀ C⁻¹ Gy)⁻¹), with C = Y Yᵀ."""
    rows = list(subset)
    Gy = case["Gy"][rows]
    F = (case["Gyd"][rows] - Gy @ np.linalg.solve(case["Juu"], case["Jud"])) * case["Wd"]
    C = F @ F.T + np.diag(case["Wn"][rows] ** 2)
    return np.trace(np.linalg.solve(Gy.T @ np.linalg.solve(C, Gy), case["Juu"])) / 2


def ranked(case, sizes, allowed=lambda subset: True):
    subsets = (s for n in sizes for s in combinations(range(len(case["Wn"])), n) if allowed(set(s)))
    return sorted(textbook(case, subset) for subset in subsets)


@given(SEEDS, st.integers(0, 7), st.integers(1, 5))
def test_the_k_best_are_those_of_enumeration(seed, extra, best):
    case = random_case(seed)
    size = len(case["Juu"]) + extra
    found = pw.select(case, size, best=best).subsets
    assert found["loss"].tolist() == pytest.approx(ranked(case, [size])[:best], rel=2e-6)
    assert found["proven"].all()


@given(SEEDS, st.integers(4, 7))
def test_groups_and_named_measurements(seed, size):
    case = random_case(seed)
    groups = {"y1..y4": 2, "y4..y8": (1, 2)}

    def allowed(s):
        in_groups = len(s & {0, 1, 2, 3}) == 2 and 1 <= len(s & {3, 4, 5, 6, 7}) <= 2
        return in_groups and 8 in s and 1 not in s

    found = pw.select(case, size, best=3, groups=groups, require="y9", exclude=["y2"]).subsets
    assert found["loss"].tolist() == pytest.approx(ranked(case, [size], allowed)[:3], rel=2e-6)


@given(SEEDS, st.sampled_from([None, 4]))
def test_a_budget(seed, size):
    case, prices = random_case(seed, n_y=9), np.random.default_rng(seed).integers(0, 9, 9) * 0.1
    budget = np.sort(prices)[2:6].sum()
    listed = {f"y{i + 1}": price for i, price in enumerate(prices)}
    found = pw.select(case, size, best=2, prices=listed, budget=budget).subsets
    sizes = [size] if size else range(len(case["Juu"]), 10)
    expected = ranked(case, sizes, lambda s: prices[list(s)].sum() <= budget + 1e-12)
    assert found["loss"].tolist() == pytest.approx(expected[:2], rel=2e-6)
    assert (found["price"] <= budget + 1e-9).all()


@given(SEEDS, st.integers(0, 4))
def test_units_change_nothing(seed, extra):
    case, rng = random_case(seed), np.random.default_rng(seed)
    y, u, d = (10 ** rng.uniform(-8, 8, n) for n in (11, *case["Jud"].shape))
    cost, size = 10 ** rng.uniform(-12, 12), len(u) + extra
    scaled = {
        "Gy": y[:, None] * case["Gy"] * u,
        "Gyd": y[:, None] * case["Gyd"] * d,
        "Juu": cost * u[:, None] * case["Juu"] * u,
        "Jud": cost * u[:, None] * case["Jud"] * d,
        "Wd": case["Wd"] / d,
        "Wn": case["Wn"] * y,
    }
    found = pw.select(scaled, size).subsets["loss"].item()
    assert found / cost == pytest.approx(ranked(case, [size])[0], rel=2e-6)


@settings(max_examples=8)
@given(SEEDS, st.integers(2, 5))
def test_sensors_without_error_against_sixty_digits(seed, size):
    case = random_case(seed, n_y=7, n_u=2, n_d=3)
    case["Wn"][:4] = 0.0
    F = (case["Gyd"] - case["Gy"] @ np.linalg.solve(case["Juu"], case["Jud"])) * case["Wd"]

    def exact(rows):
        Y = mpmath.matrix(np.hstack([F[rows], np.diag(case["Wn"][rows] + 1e-15)]))
        Gy = mpmath.matrix(case["Gy"][rows])
        product = (Gy.T * (Y * Y.T) ** -1 * Gy) ** -1 * mpmath.matrix(case["Juu"])
        return float(product[0, 0] + product[1, 1]) / 2

    with mpmath.workdps(60):
        least = min(exact(list(rows)) for rows in combinations(range(7), size))
    assert pw.select(case, size).subsets["loss"].item() == pytest.approx(least, rel=1e-5)


def test_subsets_that_do_not_fix_the_inputs_are_never_listed():
    case = random_case(1, n_y=6, n_u=2, n_d=2)
    case["Gy"][:5] = np.outer([1, 3, 0.7, 0, -2], case["Gy"][0])
    found = pw.select(case, 2, best=15).subsets["measurements"]
    assert sorted(found) == [(f"y{i}", "y6") for i in (1, 2, 3, 5)]


@pytest.mark.parametrize("seed", range(3))
def test_a_time_limit_gives_an_honest_gap(seed):
    case = random_case(seed, n_y=14, n_u=2, n_d=5)
    (row,) = pw.select(case, 4, time_limit=0).subsets.to_dict("records")
    assert not row["proven"] and 0 < row["gap"] < 1
    assert row["loss"] * (1 - row["gap"]) <= ranked(case, [4])[0] <= row["loss"] * (1 + 1e-9)


def test_hard_sizes_get_the_time_that_easy_ones_leave(monkeypatch):
    case, clock = random_case(0, n_y=14, n_u=2, n_d=5), count()
    monkeypatch.setattr(time, "monotonic", lambda: next(clock))
    pw.select(case, 4)
    needed, sizes = next(clock), [4, 13, 14]
    assert not pw.select(case, 4, time_limit=2 * needed / len(sizes)).subsets["proven"].item()
    assert pw.select(case, sizes, time_limit=2 * needed).subsets["proven"].all()


def test_exchange_takes_over_from_enumeration_and_proves_nothing():
    case = random_case(0, n_y=40, n_u=2, n_d=2)
    found = pw.select(case, 8, method="null-space")
    assert not found.subsets["proven"].item()
    used = found.local.only(list(found.H[0]))
    assert found.H[0].to_numpy() @ used.F == pytest.approx(0, abs=1e-9)


def test_without_size_or_time_limit_the_work_is_fixed_and_what_is_left_is_named(monkeypatch):
    random = np.random.default_rng(0)
    case = {"Gy": random.normal(size=(18, 2)), "Gyd": random.normal(size=(18, 8)), "Wd": np.ones(8)}
    case |= {"Juu": np.eye(2), "Jud": random.normal(size=(2, 8)), "Wn": np.full(18, 1e-3)}
    monkeypatch.setattr("plantwide.analysis.selection.select._WORK_PER_SIZE", 1)
    short = pw.select(case)
    left = short.subsets[~short.subsets["proven"]].iloc[0]
    assert f"cut short at size {left['size']}" in short.notes[0]
    whole = pw.select(case, left["size"])
    assert whole.subsets["proven"].all() and not whole.notes
    assert left["loss"] * (1 - left["gap"]) <= whole.subsets["loss"][0] <= left["loss"] * (1 + 1e-9)
