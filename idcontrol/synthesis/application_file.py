"""The tables of an application file, and the check of each by itself."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, FiniteFloat, NonNegativeInt, PositiveInt, model_validator

from idcontrol._toml import Table

Size = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Lowest = Annotated[float, Field(lt=math.inf)]
Highest = Annotated[float, Field(gt=-math.inf)]
Column = str | NonNegativeInt


def _ordered(ends: list[float]) -> list[float]:
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise ValueError("write [lowest, highest], with inf for no bound.")
    return ends


Range = Annotated[list[float], AfterValidator(_ordered)]


class Record(Table):
    """The options of `read_data`."""

    time: Column | None = None
    dt: Positive | None = None
    resample: Positive | None = None
    missing: list[float | str] | float | str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    dayfirst: bool | None = None
    timezone: str | None = None
    sheet: Column | None = None
    header: NonNegativeInt | Literal[False] | None = None
    max_gap: Positive | None = None
    quality: bool | None = None


class Controller(Table):
    """What concerns no single signal."""

    OF_THE_OBJECTIVE: ClassVar = (
        "horizon",
        "control_horizon",
        "blocks",
        "terminal_cost",
        "targets",
        "violation_chance",
    )

    horizon: PositiveInt | None = None
    control_horizon: PositiveInt | None = None
    blocks: list[PositiveInt] | None = None
    terminal_cost: bool | None = None
    targets: bool | None = None
    violation_chance: Annotated[float, Field(gt=0, le=0.5)] | None = None
    speed: Positive | None = None
    nonlinear: bool | None = None
    periods: list[Positive] | None = None
    max_bytes: PositiveInt | None = None
    period: Size | None = None


class Server(Table):
    """An OPC UA server, and the tags that belong to no signal."""

    endpoint: str
    timeout: Positive = 2.0
    max_age: Annotated[float, Field(gt=0)] | None = None
    security: str | None = None
    user: str | None = None
    password_variable: str | None = None
    allow_plain_password: bool = False
    enabled: str | None = None
    heartbeat: str | None = None


class Signal(Table):
    """What every signal's table may hold."""

    SETTINGS: ClassVar[Mapping[str, str]] = {}
    """By key, the setting of the objective that it gives a value to."""
    TAGS: ClassVar[tuple[str, ...]] = ("value", "enabled")

    role: str
    column: Column | None = None
    unit: str = ""
    description: str = ""
    critical: bool = False
    tags: dict[str, str] = Field(default_factory=dict)


class Disturbance(Signal):
    valid: Range | None = None


class _Limited(Signal):
    min: Lowest | None = None
    max: Highest | None = None
    price: FiniteFloat | None = None

    @property
    def limits(self) -> tuple[float, float]:
        return -math.inf if self.min is None else self.min, math.inf if self.max is None else self.max

    def _check_within(self, *keys: str) -> None:
        low, high = self.limits
        if low > high:
            raise ValueError(f"its min of {low:g} is above its max of {high:g}.")
        for key in keys:
            if (value := getattr(self, key)) is not None and not low <= value <= high:
                raise ValueError(f"its {key} of {value:g} is outside its limits of {low:g} to {high:g}.")


class Input(_Limited):
    SETTINGS: ClassVar = {
        "min": "u_min",
        "max": "u_max",
        "max_move": "du_max",
        "price": "u_price",
        "move_weight": "move_weight",
        "target": "u_target",
        "target_weight": "target_weight",
    }
    TAGS: ClassVar = (*Signal.TAGS, "readback", "min", "max", "price", "predicted", "target", "active")

    max_move: Annotated[float, Field(ge=0)] | None = None
    min_move: Size | None = None
    move_weight: Size | None = None
    target: FiniteFloat | None = None
    target_weight: Size | None = None
    safe: FiniteFloat | None = None
    levels: Annotated[list[FiniteFloat | Range], Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self._check_within("target", "safe")
        if (self.target is None) != (self.target_weight is None):
            raise ValueError("target and target_weight go together. Give both or neither.")
        if self.max_move and (self.min_move or 0) > self.max_move:
            raise ValueError("its min_move is above its max_move.")
        return self


class Output(_Limited):
    SETTINGS: ClassVar = {
        "min": "y_min",
        "max": "y_max",
        "price": "y_price",
        "rank": "y_rank",
        "zone": "zone",
        "soft_weight": "soft_weight",
        "reference_time": "reference_time",
        "weight": "output_weight",
    }
    TAGS: ClassVar = (*Signal.TAGS, "setpoint", "min", "max", "price", "predicted", "target", "active")

    setpoint: FiniteFloat | None = None
    weight: Size | None = None
    zone: Size | None = None
    rank: PositiveInt | None = None
    soft_weight: Positive | None = None
    reference_time: Size | None = None
    valid: Range | None = None
    known: dict[str, dict[str, Any]] = Field(default_factory=dict)

    @property
    def follows(self) -> bool:
        """Whether it is to follow a setpoint."""
        return self.setpoint is not None or "setpoint" in self.tags if self.weight is None else self.weight > 0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self._check_within("setpoint")
        if (self.zone or self.reference_time) and not self.follows:
            raise ValueError("a zone or a reference_time needs a setpoint. Give one, or use min and max.")
        return self


ROLES: Mapping[str, type[Signal]] = {"input": Input, "disturbance": Disturbance, "output": Output}
IGNORED = "ignored"


class Document(Table):
    """The top level, with each table still to be checked."""

    name: str = ""
    record: dict[str, Any] = Field(default_factory=dict)
    controller: dict[str, Any] = Field(default_factory=dict)
    opcua: dict[str, Any] | None = None
    signals: dict[str, dict[str, Any]]


class TagFile(Server):
    """A file that names only the tags, in a table for each kind of them."""

    outputs: dict[str, str]
    inputs: dict[str, str]
    readback: dict[str, str] = Field(default_factory=dict)
    disturbances: dict[str, str] = Field(default_factory=dict)
    setpoints: dict[str, str] = Field(default_factory=dict)
