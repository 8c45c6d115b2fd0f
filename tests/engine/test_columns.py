import numpy as np

from plantwide.engine.columns import Column


def test_a_constant_is_not_taken_for_two_ticks_with_the_same_bytes():
    two_ticks = Column.of(np.array([0.0, 7.25]), 2)
    assert Column.of(7.25, 100).between(0, 100).tolist() == [7.25] * 100
    assert two_ticks.between(0, 2).tolist() == [0.0, 7.25]
