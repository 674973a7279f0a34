"""The status page: one HTML file, which a thread of its own replaces so that no sample waits for it."""

from __future__ import annotations

import math
import threading
import time
from collections import deque
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from idcontrol._checks import Array
from idcontrol._files import write_text
from idcontrol.data.durations import duration
from idcontrol.runtime import trends
from idcontrol.runtime.actuators import GRACE
from idcontrol.runtime.in_service import InService
from idcontrol.runtime.machine import Mode
from idcontrol.runtime.sample import DISTURBANCE, INPUT, OUTPUT, Sample, Signal
from idcontrol.synthesis.application import Application

_PAST_HORIZONS = 2
_PAUSE, _SLOWEST_RELOAD = 1.0, 10.0  # seconds: nobody reads a page more often, or waits longer for news
_PATIENCE = 5.0  # seconds that a busy disk may take, before the page counts as stale or a run ends without it
_BREATH = 1e-3  # seconds after each chart, in which a sample that is due gets the interpreter
_MEANINGS = {
    Mode.SHADOW: "The inputs are not written. The plans show what the controller would do.",
    Mode.CONTROL: "The controller moves the inputs.",
    Mode.TEST: "A test is being played.",
    Mode.HANDED_BACK: "The controller is switched on, but cannot control.",
}


class StatusPage:
    """`show` only hands a sample over. A page that is being written is followed by one of the latest sample."""

    def __init__(self, path: Path, service: InService, application: Application | None, period: float) -> None:
        self._path, self._service, self._application, self._period = path, service, application, period
        self._horizon = service.mpc.objective.horizon
        self._past: deque[Array] = deque(maxlen=_PAST_HORIZONS * self._horizon + 1)
        self._latest: tuple[Sample, list[Array]] | None = None
        self._failure: Exception | None = None
        self._news, self._ended = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._keep_writing, name="status page", daemon=True)
        self._thread.start()

    def show(self, sample: Sample) -> None:
        """Take a sample, and raise if the last page could not be written."""
        self._past.append(np.array([trends.Point.of(signal, sample.mode is Mode.SHADOW) for signal in sample.signals]))
        self._latest = sample, list(self._past)
        self._news.set()
        if self._failure:
            raise self._failure.with_traceback(None)

    def close(self) -> None:
        """Write a last page, which says that the run has ended."""
        self._ended.set()
        self._news.set()
        self._thread.join(_PATIENCE)

    def _keep_writing(self) -> None:
        ended = False
        while not ended:
            self._news.wait()
            self._news.clear()
            ended = self._ended.is_set()
            try:
                if self._latest:
                    write_text(self._path, self._rendered(*self._latest, ended))
                self._failure = None
            except Exception as cause:  # the next sample raises it as an alarm
                self._failure = cause
            if not self._ended.wait(_PAUSE) and self._news.is_set() and self._period < _PAUSE:
                self._news.clear()  # the next page should begin just after a sample, while the runner is idle
                self._news.wait(self._period)
                self._news.set()

    def _rendered(self, sample: Sample, past: list[Array], ended: bool) -> str:
        model, rows, unit = self._service.mpc.model, np.array(past), self._application
        spans = _PAST_HORIZONS * self._horizon, self._horizon
        cards = []
        for k, signal in enumerate(sample.signals):
            cards.append(self._card(signal, rows[:, k], sample, spans))
            time.sleep(_BREATH)
        groups = {"Outputs": OUTPUT, "Inputs": INPUT, "Disturbances": DISTURBANCE}
        return _template().render(
            title=(unit and unit.name) or f"Controller for {', '.join(model.output_names)}",
            sample=sample,
            meaning=_MEANINGS[Mode(sample.mode)],
            shadow=sample.mode is Mode.SHADOW,
            ended=ended,
            groups={title: [card for card in cards if card["role"] == role] for title, role in groups.items()},
            spans=[duration(count * model.dt, model.time_unit) for count in spans],
            frame=trends.Frame(*spans),
            reload=min(max(self._period, _PAUSE), _SLOWEST_RELOAD),
            stale_after=GRACE * max(self._period, _PAUSE) + _PATIENCE,
        )

    def _card(self, signal: Signal, past: Array, sample: Sample, spans: tuple[int, int]) -> dict[str, Any]:
        stated = self._application and self._application.signals.get(signal.name)
        trend = trends.trend(signal, past, trends.Frame(*spans))
        seen = past[:, 0][~np.isnan(past[:, 0])]  # a rare reading stands until the next
        value = seen[-1] if len(seen) and not signal.note else signal.value
        figures = {
            ("would write" if sample.mode is Mode.SHADOW else "asked")
            if signal.role == INPUT
            else "setpoint": signal.wanted,
            "headed for": math.nan if signal.note else signal.target,
        }
        return {
            "name": signal.name,
            "role": signal.role,
            "note": signal.note,
            "unit": stated.unit if stated and not math.isnan(value) else "",
            "description": stated.description if stated else "",
            "value": trend.number(value),
            "figures": {label: trend.number(value) for label, value in figures.items() if not math.isnan(value)},
            "limits": {
                word: trend.number(rows[0])
                for word, rows in (("min", signal.low), ("max", signal.high))
                if math.isfinite(rows[0])
            },
            "active": signal.active,
            "passed": not signal.note and (value < signal.low[0] or value > signal.high[0]),
            "trend": trend,
        }


@cache
def _template() -> jinja2.Template:
    source = resources.files(__package__).joinpath("status.html.j2").read_text(encoding="utf-8")
    return jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(source)
