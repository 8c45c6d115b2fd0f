import numpy as np
import pytest
from late_plants import PLACES, plant_with
from samples import lags, pi, scenario, step

import plantwide as pw
from plantwide.engine.excursion import Excursion
from plantwide.study.setup.setup import Setup

SENSORS = [{}, {"delay": 1.3}, {"delay": 2.0, "period": 1.5}]
LATE = [plant_with(PLACES[place](time)) for place, time in (("before", 1.3), ("nested", 1.1))]


@pytest.mark.parametrize("plant", [*(lags(4.0, **sensor) for sensor in SENSORS), *LATE])
def test_a_branch_goes_on_as_a_longer_script_without_further_events_would(plant):
    def excursion(duration, events):
        keys = scenario(plant, [pi(gain=1.5, integral_time=3.0)], duration=duration)
        setup = Setup(pw.load_scenario(keys | {"disturbances": {"d": events}}))
        run = Excursion(setup.simulator("only"), 0, np.arange(1), {})
        run.advance(20, [])
        return run

    short = excursion(20, [*step()["d"], {"at": 10, "step_to": 5.0}])
    expected = excursion(100, step()["d"]).advance(150, ["u", "y"])
    np.testing.assert_allclose(short.held().advance(150, ["u", "y"]), expected, atol=1e-9)
    assert short.advance(1, ["d"]).item() == 5.0
