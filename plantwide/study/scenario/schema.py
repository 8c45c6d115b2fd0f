"""The keys of a scenario file. Times are converted to the plant's unit as they are read."""

import math
from collections.abc import Mapping
from difflib import get_close_matches
from functools import cache
from typing import Annotated, Any, ClassVar, Literal, Self, TypeAlias

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from plantwide.errors import InputError, unknown
from plantwide.model.times import parse_span, parse_time

FORMAT = 1


def _span(value: object, info: ValidationInfo) -> float:
    return parse_span(value, str(info.context))


def _instant(value: object, info: ValidationInfo) -> float:
    if (time := parse_time(value, str(info.context))) < 0:
        raise InputError(f"{value!r} is negative; give a time of zero or more")
    return time


Number: TypeAlias = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Size: TypeAlias = Annotated[Number, Field(ge=0)]
Positive: TypeAlias = Annotated[Number, Field(gt=0)]
Span: TypeAlias = Annotated[float, BeforeValidator(_span, float | str)]
Instant: TypeAlias = Annotated[float, BeforeValidator(_instant, float | str)]
ColumnName: TypeAlias = Annotated[
    str, BeforeValidator(lambda value: str(value) if type(value) is int else value, str | int)
]


class Table(BaseModel):
    """A TOML table whose keys may be in any letter case, but must all be known."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        return with_known_keys(data, list(cls.model_fields)) if isinstance(data, Mapping) else data


def with_known_keys(table: Mapping[str, Any], known: list[str]) -> dict[str, Any]:
    """`table` with its keys spelt as in `known`."""
    spelling, result = {name.casefold(): name for name in known}, {}
    for key, value in table.items():
        name = key if key in known else spelling.get(str(key).casefold())
        if name is None:
            raise unknown("key", str(key), known)
        if name in result:
            raise InputError(f"key {name!r} is given twice; keep one")
        result[name] = value
    return result


class Random(Table):
    """A value that is drawn once for each run."""

    normal: tuple[Number, Size] | None = Field(
        default=None, description="[mean, standard deviation]"
    )
    uniform: tuple[Number, Number] | None = Field(default=None, description="[lowest, highest]")

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.normal is None) == (self.uniform is None):
            raise InputError("give either normal = [mean, deviation] or uniform = [low, high]")
        if self.uniform and self.uniform[0] > self.uniform[1]:
            raise InputError("uniform takes [low, high]; swap the two")
        return self


def _form(value: Any) -> str:
    """Which member of a union a value is meant for, so that only its errors are shown."""
    if isinstance(value, Mapping):
        keys = {str(key).casefold() for key in value}
        if keys & {"file", "column"}:
            return "(log)"
        if any(get_close_matches(key, Random.model_fields, cutoff=0.75) for key in keys):
            return "(random)"
        return "(event)"
    return "(events)" if isinstance(value, list | tuple) else "(number)"


Amount: TypeAlias = Annotated[
    Annotated[Number, Tag("(number)")] | Annotated[Random, Tag("(random)")],
    Discriminator(lambda value: "(random)" if isinstance(value, Mapping) else "(number)"),
]


class Event(Table):
    """A change of a disturbance or setpoint. Steps and ramps set its level; others add to it."""

    at: Instant = 0.0
    step_to: Amount | None = None
    ramp_to: Amount | None = None
    over: Instant | None = None
    sine: Number | None = Field(default=None, description="The amplitude.")
    period: Span | None = None
    drift: Size | None = Field(
        default=None, description="The standard deviation that the drift grows to."
    )
    time_constant: Span | None = None
    wander: Size | None = Field(
        default=None, description="How far its random targets lie from the level, either way."
    )
    pulses: Number | None = Field(default=None, description="The height of each, with its sign.")
    jitter: Instant = Field(default=0.0, description="How far each period may be off, either way.")
    fall_time: Span | None = Field(
        default=None, description="Of a pulse; by default a twentieth of the period."
    )
    until: Instant = math.inf

    _NEEDS: ClassVar = {
        "step_to": "at",
        "ramp_to": "over",
        "sine": "period",
        "drift": "time_constant",
        "wander": "period",
        "pulses": "period",
    }
    _TAKES: ClassVar = {
        "sine": ["until"],
        "drift": ["until"],
        "wander": ["until", "jitter"],
        "pulses": ["until", "jitter", "fall_time"],
    }

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        given = self.model_fields_set
        if len(kinds := given & self._NEEDS.keys()) != 1:
            raise InputError(f"an event has exactly one of {', '.join(self._NEEDS)}")
        (kind,) = kinds
        if self._NEEDS[kind] not in given:
            raise InputError(f"{kind} needs the key {self._NEEDS[kind]!r}; add it")
        allowed = {kind, self._NEEDS[kind], "at", *self._TAKES.get(kind, [])}
        for key in given - allowed:
            raise InputError(f"{key!r} does not go with {kind}; remove it")
        if self.until <= self.at:
            raise InputError("until must be later than at")
        if self.period is not None and self.jitter >= self.period:
            raise InputError("jitter must be shorter than period")
        return self


class LogFile(Table):
    """A disturbance that follows a column of a logged file."""

    file: str
    column: ColumnName
    time_column: ColumnName | None = None
    sample_time: Span | None = None
    elapsed_unit: str | None = None
    day_first: bool | None = None
    decimal: Literal[".", ","] | None = None
    timezone: str | None = None
    encoding: str | None = None
    sheet: str | None = None


Disturbance: TypeAlias = Annotated[
    Annotated[Number, Tag("(number)")]
    | Annotated[Random, Tag("(random)")]
    | Annotated[Event, Tag("(event)")]
    | Annotated[list[Event], Tag("(events)")]
    | Annotated[LogFile, Tag("(log)")],
    Discriminator(_form),
]


class SensorTable(Table):
    """What a sensor does beyond its noise."""

    bias: Size | None = None
    period: Instant | None = None
    delay: Instant | None = None
    deadband: Size = 0.0
    stuck_at: Instant = math.inf
    stuck_until: Instant = math.inf

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if math.isfinite(self.stuck_until) and self.stuck_until <= self.stuck_at:
            raise InputError("stuck_until needs a stuck_at before it")
        return self


class ActuatorTable(Table):
    """Limits that replace an input's own, its largest change per time unit, and its faults."""

    lower: Number | None = None
    upper: Number | None = None
    rate: Positive = math.inf
    lag: Instant = 0.0
    delay: Instant = 0.0
    deadband: Size = 0.0
    noise: Size = 0.0


class Start(Table):
    """Where a run starts, if not at the optimum of its first disturbance values."""

    disturbances: dict[str, Number] = {}
    signals: dict[str, Number] = Field(
        default={}, description="Starts at the cheapest steady state that has these values."
    )
    inputs: dict[str, Number] = {}
    states: dict[str, Number] = {}
    optimum_of: Literal["plant", "model"] = "plant"

    @model_validator(mode="after")
    def _one_steady_state(self) -> Self:
        if self.signals and (self.inputs or self.optimum_of == "model"):
            raise InputError("signals sets all inputs; give any that you want to fix in signals")
        return self


class Loss(Table):
    """How violations are charged, and when they make a structure infeasible."""

    kappa: Size = 2.0
    tolerance: dict[str, Size] = {}
    peak: dict[str, Size] = {}


class IntegratorTable(Table):
    """The compiled engine's integrator."""

    method: Literal["auto", "explicit", "implicit"] = "auto"
    tolerance: Annotated[Number, Field(ge=1e-12, le=0.1)] | None = None

    @property
    def step_tolerance(self) -> float:
        """The one that is given, or that which holds until pilot runs have chosen another."""
        return self.tolerance or 1e-4


class Document(Table):
    """A plantwide scenario."""

    format: Literal[1] = 1
    plant: str = Field(description="A built-in name, or a Python file that defines plant().")
    arguments: dict[str, Any] = Field(default={}, description="Passed to plant().")
    duration: Span
    sample_time: Span
    runs: Annotated[int, Field(strict=True, ge=1)] | None = None
    seed: Annotated[int, Field(strict=True, ge=0)] = 0
    settles: bool = Field(
        default=False, description="Whether the plant reaches steady state within each sample."
    )
    parameters: dict[str, Number] = Field(
        default={}, description="For the plant and the controllers' model alike."
    )
    mismatch: dict[str, Amount] = Field(default={}, description="Parameters of the plant alone.")
    disturbances: dict[str, Disturbance] = {}
    noise: dict[str, Size] = {}
    sensors: dict[str, SensorTable] = {}
    actuators: dict[str, ActuatorTable] = {}
    start: Start = Start()
    loss: Loss = Loss()
    integrator: IntegratorTable = IntegratorTable()
    structures: dict[str, list[Any]]


def validated(data: Mapping[str, Any], time_unit: str) -> Document:
    """A scenario's keys as a `Document`, or the error for its first bad field."""
    try:
        return Document.model_validate(data, context=time_unit)
    except ValidationError as error:
        raise InputError(_first_problem(error)) from None


def validated_events(value: Any, time_unit: str, field: str) -> Disturbance:
    """The `field` of a block that takes what a disturbance does."""
    try:
        return _events_adapter().validate_python(value, context=time_unit)
    except ValidationError as error:
        raise InputError(_first_problem(error, field)) from None


@cache
def _events_adapter() -> TypeAdapter[Disturbance]:
    return TypeAdapter(Disturbance)


def _first_problem(error: ValidationError, field: str = "") -> str:
    """Pydantic's first complaint, as "field: what is wrong"."""
    problem = error.errors()[0]
    parts = [part for part in problem["loc"] if not str(part).startswith("(")]
    field += "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in parts)
    if problem["type"] == "missing":
        what = "missing; add it"
    elif problem["type"] == "value_error":
        what = str(problem["ctx"]["error"])
    else:
        wanted = problem["msg"].removeprefix("Input ").split(" or instance of")[0]
        wanted = wanted.replace("valid dictionary", "table").replace("valid tuple", "list")
        what = f"got {problem['input']!r}; it {wanted[0].lower()}{wanted[1:]}".replace("valid ", "")
    return f"{field.lstrip('.')}: {what}" if field else what
