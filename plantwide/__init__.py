"""Which control structure earns the most when disturbances hit?

Describe a process with `Model`, wire `Block`s to it in a scenario, and rank them with `compare`.
"""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# In a checkout, plants/, controllers/ and scenarios/ lie beside this folder and not inside it.
_checkout = Path(__file__).parent.parent
if (_checkout / "runner.py").is_file() and (_checkout / "plants").is_dir():
    __path__.append(str(_checkout))

if TYPE_CHECKING:
    from plantwide.analysis.invariants import Invariant as Invariant
    from plantwide.analysis.invariants import invariants as invariants
    from plantwide.analysis.invariants import linear_invariants as linear_invariants
    from plantwide.analysis.linear import linearize as linearize
    from plantwide.analysis.linear import steady_gains as steady_gains
    from plantwide.analysis.local import LocalModel as LocalModel
    from plantwide.analysis.local import local_model as local_model
    from plantwide.analysis.optimum import optimize as optimize
    from plantwide.analysis.selection.result import Selection as Selection
    from plantwide.analysis.selection.select import select as select
    from plantwide.analysis.simc import simc as simc
    from plantwide.analysis.steady import steady_state as steady_state
    from plantwide.design.tune import Tuned as Tuned
    from plantwide.design.tune import tune as tune
    from plantwide.errors import InputError as InputError
    from plantwide.errors import PlantwideError as PlantwideError
    from plantwide.errors import SolveError as SolveError
    from plantwide.errors import unknown as unknown
    from plantwide.model.block import Block as Block
    from plantwide.model.block import HostBlock as HostBlock
    from plantwide.model.block import Loops as Loops
    from plantwide.model.block import Process as Process
    from plantwide.model.block import Signals as Signals
    from plantwide.model.block import State as State
    from plantwide.model.block import Time as Time
    from plantwide.model.block import Tunable as Tunable
    from plantwide.model.builder import Model as Model
    from plantwide.model.plant import Plant as Plant
    from plantwide.model.point import Optimum as Optimum
    from plantwide.model.point import SteadyState as SteadyState
    from plantwide.model.sparse import SparseLU as SparseLU
    from plantwide.model.symbolic import Expr as Expr
    from plantwide.registry import load_plant as load_plant
    from plantwide.report.catalogue import catalogue as catalogue
    from plantwide.report.catalogue import describe as describe
    from plantwide.report.plots import plot as plot
    from plantwide.report.publication import Check as Check
    from plantwide.report.publication import Reproduction as Reproduction
    from plantwide.report.publication import figures as figures
    from plantwide.report.selection import save_selection as save_selection
    from plantwide.report.style import panels as panels
    from plantwide.study.comparison import Comparison as Comparison
    from plantwide.study.monte_carlo import compare as compare
    from plantwide.study.monte_carlo import run as run
    from plantwide.study.scenario import Scenario as Scenario
    from plantwide.study.scenario import load_scenario as load_scenario
    from plantwide.study.store import load_results as load_results
    from plantwide.study.sweep import Sweep as Sweep
    from plantwide.study.sweep import sweep as sweep

# Imported on first use, so that `plantwide --help` does not wait for CasADi or pandas.
_PUBLIC = {
    "analysis.invariants": ["Invariant", "invariants", "linear_invariants"],
    "analysis.linear": ["linearize", "steady_gains"],
    "analysis.local": ["LocalModel", "local_model"],
    "analysis.optimum": ["optimize"],
    "analysis.selection.result": ["Selection"],
    "analysis.selection.select": ["select"],
    "analysis.simc": ["simc"],
    "analysis.steady": ["steady_state"],
    "design.tune": ["Tuned", "tune"],
    "errors": ["InputError", "PlantwideError", "SolveError", "unknown"],
    "model.block": [
        "Block",
        "HostBlock",
        "Loops",
        "Process",
        "Signals",
        "State",
        "Time",
        "Tunable",
    ],
    "model.builder": ["Model"],
    "model.plant": ["Plant"],
    "model.point": ["Optimum", "SteadyState"],
    "model.sparse": ["SparseLU"],
    "model.symbolic": ["Expr"],
    "registry": ["load_plant"],
    "report.catalogue": ["catalogue", "describe"],
    "report.plots": ["plot"],
    "report.publication": ["Check", "Reproduction", "figures"],
    "report.selection": ["save_selection"],
    "report.style": ["panels"],
    "study.comparison": ["Comparison"],
    "study.monte_carlo": ["compare", "run"],
    "study.scenario": ["Scenario", "load_scenario"],
    "study.store": ["load_results"],
    "study.sweep": ["Sweep", "sweep"],
}
_HOME = {name: module for module, names in _PUBLIC.items() for name in names}

if not TYPE_CHECKING:
    __all__ = sorted(_HOME)

    def __getattr__(name: str) -> Any:
        if name not in _HOME:
            raise AttributeError(f"module 'plantwide' has no attribute {name!r}")
        return getattr(import_module(f"plantwide.{_HOME[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
