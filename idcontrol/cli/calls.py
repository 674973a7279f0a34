"""Structures and criteria that are written as calls on the command line."""

from __future__ import annotations

import ast
import dataclasses
import re
from collections.abc import Mapping
from typing import Any

from idcontrol.errors import ArgumentError
from idcontrol.studies.registry import ARGUMENTS, CRITERIA, METHODS
from idcontrol.studies.scenario_file import Table, from_table


def parse_method(text: str) -> Any:
    """A structure or estimator from its call, such as ``ARMAX(2, 2, 2, integrated=True)``."""
    return from_table(METHODS, _call_as_table(text, METHODS), "structure")


def parse_criterion(text: str) -> Any:
    """A criterion from its call, such as ``MultiStep(20)``."""
    return from_table(CRITERIA, _call_as_table(text, CRITERIA | ARGUMENTS["objective"]), "criterion")


def parse_sweep(text: str) -> tuple[str, list[Any]]:
    """A setting and its values, such as ``objective.horizon=10,20`` or ``experiment.signal=prbs,chirp``."""
    name, _, values = text.partition("=")
    if not values:
        raise ArgumentError(f"--sweep {text} must be NAME=VALUES, as objective.horizon=10,20.")
    try:
        return name.strip(), list(ast.literal_eval(f"[{values}]"))
    except (SyntaxError, ValueError):
        return name.strip(), [value.strip() for value in values.split(",")]


def _call_as_table(text: str, kinds: Mapping[str, Any]) -> Table:
    """The table for a call with literal arguments. The text is parsed, never run."""

    def table(node: ast.expr) -> Any:
        if not isinstance(node, ast.Call):
            return ast.literal_eval(node)
        spelt = ast.unparse(node.func)
        name = next((known for known in kinds if known.lower() == spelt.lower()), spelt)
        positional = (
            [item.name for item in dataclasses.fields(kinds[name]) if not item.kw_only] if name in kinds else None
        )
        given = (
            {} if positional is None else dict(zip(positional[: len(node.args)], map(table, node.args), strict=True))
        )
        return {"type": name, **given, **{str(keyword.arg): table(keyword.value) for keyword in node.keywords}}

    try:
        return dict(table(ast.parse(re.sub(r"^(\w+)$", r"\1()", text.strip()), mode="eval").body))
    except (SyntaxError, ValueError, TypeError):
        raise ArgumentError(
            f"Cannot read {text!r}. Write a call such as 'ARMAX(2, 2, 2, delay=3)' or 'MultiStep(20)'."
        ) from None
