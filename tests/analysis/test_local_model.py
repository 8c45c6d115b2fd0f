import numpy as np
import pytest

import plantwide as pw

REACTOR = pw.load_plant("williams-otto").with_values({"F_A": 1.3})


@pytest.mark.parametrize("inputs", [["F_B"], ["T_r"], None])
def test_the_optimal_sensitivity_is_that_of_optimising_again(inputs):
    local = pw.local_model(pw.optimize(REACTOR), inputs=inputs)
    sensitivity = local.Gyd - local.Gy @ np.linalg.solve(local.Juu, local.Jud)
    low, high = (pw.optimize(REACTOR.with_values({"F_A": f})).signals for f in (1.299, 1.301))
    expected = (high - low)[list(local.measurements)].to_numpy() / 0.002
    assert sensitivity.ravel() == pytest.approx(expected, abs=1e-6)
    assert (local.Wd[0], local.Wn[0]) == pytest.approx((0.6, 5e-4))


def test_the_curvature_is_that_of_the_cost_along_the_constraint():
    local = pw.local_model(pw.optimize(pw.load_plant("parallel-units")), inputs=["u2", "u3"])
    assert local.Juu == pytest.approx(np.array([[6.0, 2.0], [2.0, 10.0]]))


def test_a_wrong_number_of_free_inputs_is_refused():
    with pytest.raises(pw.InputError, match=r"\(x_G\) leave 1 free, not 2"):
        pw.local_model(pw.optimize(REACTOR), inputs=["F_B", "T_r"])
