"""What the name and the unit of a column say about its role."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from idcontrol._checks import Array

ROLES = INPUT, DISTURBANCE, SETPOINT, OUTPUT, OTHER = "input", "disturbance", "setpoint", "output", "other"
CONSTANT, COUNTER = "constant", "counter"


class _Meaning(NamedTuple):
    """Whole words of a name, as a pattern, and the log odds that they add to some roles."""

    words: str
    odds: Mapping[str, float]


_SETPOINT = _Meaning(
    r"set ?(point|pt|temp\w*|value)?s?|t?sp|stpt|setp|[iqrtvwxy]?ref|referen[cz]\w*|target|desired|des|goal|soll\w*"
    r"|\w+soll|consign[ea]|sv|^r$",
    {SETPOINT: 5, INPUT: 2.5},  # the setpoint of a lower loop is often the input
)
_INPUT = _Meaning(r"inputs?|v?in|eingang|entrada|entree", {INPUT: 1.5, DISTURBANCE: 1})
_OUTPUT = _Meaning(r"outputs?|v?out|ausgang|salida|saida|sortie", {OUTPUT: 1.5})
# The first meaning that fits a name counts. So "outdoor temperature" is weather, "heater temperature" is a temperature,
# and "valve position" is an actuator. A word for a role weighs more than one for a quantity, and a clear record more
# than either.
_MEANINGS = (
    _Meaning(
        r"err(o|or|eur)?|^e$|deviation|abweichung|[pid] ?(term|part|anteil)|proportional|integra(l|tor)|derivative"
        r"|^k[pid]$|^dt$|^est|estimated?|predict(ed|ion)|residual|alarm",
        {OTHER: 5},
    ),
    _SETPOINT,
    _Meaning(
        r"t?amb|ambient\w*|out(door|side)|exter(ior|nal|ieure?)|t?ext|^ta$|oat|aussen\w*|weather|sun\w*|sol(ar)?"
        r"|\w*radiation|irradian\w+|\w*strahlung|[dg]hi|dni|w m|wind|rain\w*|precip\w*|occupan\w+|disturbances?|dv",
        {DISTURBANCE: 6, OTHER: 2},
    ),
    _Meaning(r"op|outp|mv|manipulated|pwm|duty cycle|(pid|control(ler)?|[aflpqt]i?c) out(put)?", {INPUT: 4.5}),
    _Meaning(
        r"pv|process (value|variable)|meas\w*|actual|feed ?back|fb|sens(or|ed)|reading|response|ist|istwert|mesure"
        r"|medid[ao]|encoder|enc|adc|^y(dat|data|est|val)?|ydat",
        {OUTPUT: 3, DISTURBANCE: 1},
    ),
    _Meaning(r"^[aflpqtw]d?[it]$", {OUTPUT: 2.5, DISTURBANCE: 2.5, OTHER: 1.5}),  # the ISA tag of a mere indicator
    _Meaning(r"^[aflpqtw]d?ic$", {INPUT: 1.5, SETPOINT: 1.5, OUTPUT: 1.5}),  # and of a controller
    _Meaning(r"cmd|command\w*|demand|request\w*", {INPUT: 2.5, SETPOINT: 2.5}),
    _Meaning(
        r"control(e|ler)?|ctrl|pid|effort|actuat\w+|duty|dac|excitation|prbs|stell\w+|^co$|^[flpt]c?v$"
        r"|^u(dat|data|est|val|in)?|udat",
        {INPUT: 3.5},
    ),
    _Meaning(r"^d$|dist|load|feed(?! (forward|valve|pump))|inlet|upstream", {DISTURBANCE: 3.5}),
    _Meaning(
        r"\w*temp(?!s|o)\w*|^t[a-z]?$|^t \w+$|deg ?[cf]|celsius|level|niveau|nivel|height|pressure|druck|conc\w*"
        r"|purity|humidity|moisture|rh|ppm|room|zone|indoor",
        {OUTPUT: 1.5, DISTURBANCE: 1, OTHER: 1},
    ),
    _Meaning(
        r"valve|ventil|vanne|valvula|heat(er|ing)?|heiz\w*|cool(er|ing|ant)|boiler|burner|compressor|pump\w*|fan"
        r"|blower|damper|relay|relais|ssr|throttle|steer\w*|rudder|elevator|aileron|fuel|steam|reflux",
        {INPUT: 2.5},
    ),
    _Meaning(r"mode|status|state$|flag|enabled?", {OTHER: 5}),
    _Meaning(
        r"angle|winkel|angulo|theta|omega|pos|posi[ct]ion|displacement|distance|speed|vel|veloci\w+|rpm|drehzahl"
        r"|vitesse|acc|accel\w*|gyro|pitch|roll|yaw|altitude|rad|deg|mm",
        {OUTPUT: 1.5},
    ),
    _Meaning(r"power|leistung|puissance|potencia|kw|volt(s|age)?|spannung|current|torque|force|percent", {INPUT: 1}),
    _INPUT,
    _OUTPUT,
)
_COUNTS = re.compile(
    r"\b(\w*time|timestamp|date|zeit|tiempo|temp[os]|clock|millis|micros|\w*se[ck][ou]nd\w*|\w*stunden|hours?|ticks?"
    r"|samples?|index|id|cycle|total\w*|energy|[km]?wh)\b"
)
_UNIT = re.compile(r"[(\[].*")


def name_odds(names: Sequence[str]) -> Array:
    """Return the log odds that each name adds to each of the `ROLES`. A unit counts where the rest says nothing."""
    meanings = [_meaning(_UNIT.sub("", name)) or _meaning(name) for name in names]
    odds = [meaning.odds if meaning else {} for meaning in meanings]
    if _SETPOINT in meanings:  # then "input" and "output" may well be the controller's
        measured = any(OUTPUT in own for own in odds if own is not _OUTPUT.odds)
        in_a_loop = {_INPUT.words: {}, _OUTPUT.words: {INPUT: 2.5} if measured else {}}
        odds = [in_a_loop.get(meaning.words, meaning.odds) if meaning else {} for meaning in meanings]
    return np.array([[own.get(role, 0.0) for role in ROLES] for own in odds], dtype=float)


def names_a_setpoint(name: str) -> bool:
    """Whether a name is that of a setpoint."""
    return _meaning(name) is _SETPOINT


def names_a_count(name: str) -> bool:
    """Whether a name is that of a time, an index or a total."""
    return bool(_COUNTS.search(_words(name)))


def _meaning(name: str) -> _Meaning | None:
    words = _words(name)
    return next((meaning for meaning in _MEANINGS if re.search(rf"\b(?:{meaning.words})\b", words)), None)


def _words(name: str) -> str:
    """Return the words of a name in small plain letters, so that "Zone2AirTemp_°C" gives "zone air temp deg c"."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name.replace("mV", "volt"))
    plain = unicodedata.normalize("NFKD", spaced.casefold().replace("°", " deg ").replace("%", " percent "))
    return " ".join(re.findall(r"[^\W\d_]+", "".join(letter for letter in plain if not unicodedata.combining(letter))))
