import casadi as ca
import pytest
from samples import trace

import plantwide as pw


@pytest.mark.parametrize("root", [ca.sqrt, lambda h: h**0.5 * ca.fmax(h, 0) ** 1e-9])
@pytest.mark.parametrize("engine", ["explicit", "implicit", "reference"])
def test_a_tank_runs_dry_and_fills_again(engine, root):
    m = pw.Model("drain", time_unit="min")
    h, u = m.state("h", 1.0, lower=0.0), m.input("u", 0.5, lower=0, upper=2)
    m.derivative(h, u * m.disturbance("supply", 1.0) - 0.5 * root(ca.fmax(h, 0)))
    m.minimize((u - 0.5) ** 2)
    keys = {"engine": engine} if engine == "reference" else {"integrator": {"method": engine}}
    supply = [{"at": 1, "step_to": 1e-9}, {"at": 10, "step_to": 1}]
    level = trace(m.build(), disturbances={"supply": supply}, **keys)["h"]
    assert level[[3, 6, 10, 20]].tolist() == pytest.approx([0.25, 0, 0, 0.93866], abs=2e-4)
