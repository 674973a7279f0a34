"""A description of the public interface: names, members, arguments and flags.

At a release, `python tests/interface.py > tests/samples/interface-VERSION.json` records it for the tests to hold.
"""

import dataclasses
import inspect
import json

import idcontrol as idc
from idcontrol.cli import main

# Hooks between the layers. They have no underscore, but the manual has never listed them.
INTERNAL = """check_record draw_noise estimator events fit formulation gaussian_prior joint_noise likelihood
measured_names measurement move_times parametrization place recorded_names sampled sense shapes sized
starts steps"""


def arguments(function):
    """The name, kind and default of each argument."""
    return [
        [item.name, item.kind.name, None if item.default is item.empty else repr(item.default)]
        for item in inspect.signature(function).parameters.values()
    ]


def members(kind):
    """The public members of a class, with the arguments of those that are methods."""
    found = {item.name: None for item in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("idcontrol"):
            for name in vars(base):
                member = getattr(kind, name, None)
                found[name] = arguments(member) if inspect.isroutine(member) and not hasattr(member, "func") else None
    return {name: found[name] for name in sorted(found) if not name.startswith("_") and name not in INTERNAL.split()}


def describe():
    calls, classes = {}, {}
    for name in idc.__all__:
        item = getattr(idc, name)
        if inspect.isclass(item):
            classes[name] = members(item)
        if not (inspect.isclass(item) and issubclass(item, Exception)):
            calls[name] = arguments(item)
    flags = {
        name: sorted(flag for option in command.params for flag in (*option.opts, *option.secondary_opts))
        for name, command in main.commands.items()
    }
    return {"calls": calls, "classes": classes, "flags": flags}


if __name__ == "__main__":
    for_each_line = {
        part: {name: json.dumps(value) for name, value in items.items()} for part, items in describe().items()
    }
    parts = [
        f' "{part}": {{\n' + ",\n".join(f'  "{name}": {text}' for name, text in items.items()) + "\n }"
        for part, items in for_each_line.items()
    ]
    print("{\n" + ",\n".join(parts) + "\n}")  # noqa: T201
