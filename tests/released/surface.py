"""Describes the public surface of the gr_afdm that is imported. Run it to freeze a release's."""

import dataclasses
import importlib
import inspect
import json
import re
from pathlib import Path

import yaml

import gr_afdm
from gr_afdm import blocks


def signature(function):
    """Return each parameter as [name, kind, default]; a required one has no default."""
    return [
        [
            p.name,
            p.kind.name,
            *([] if p.default is p.empty else [re.sub(r" at 0x\w+", "", repr(p.default))]),
        ]
        for p in inspect.signature(function).parameters.values()
    ]


def own_members(kind):
    """Return the public methods and properties that this package gives a class."""
    bases = [base for base in kind.__mro__ if base.__module__.startswith("gr_afdm")]
    names = {name for base in bases for name in vars(base) if not name.startswith(("_", "model_"))}
    return {name: getattr(kind, name) for name in sorted(names) if hasattr(kind, name)}


def python():
    """Return the signature of each public name and of its members; None for a property."""
    found = {}
    for module in (gr_afdm, blocks):
        for name in module.__all__:
            item, key = getattr(module, name), f"{module.__name__}.{name}"
            plain = hasattr(item, "model_fields") or name == "AfdmError"
            found[key] = None if plain or key == "gr_afdm.Estimator" else signature(item)
            for member, value in own_members(item).items() if inspect.isclass(item) else ():
                found[f"{key}.{member}"] = signature(value) if inspect.isroutine(value) else None
    return found


def keys():
    """Return the keys of each table in the files, and of each part of a report."""
    found = {}
    for kind in (gr_afdm.Profile, gr_afdm.Scene, gr_afdm.Calibration):
        schema = kind.model_json_schema()
        for name, table in {kind.__name__: schema, **schema["$defs"]}.items():
            found[f"{kind.__name__}/{name}"] = {
                key: value.get("default") for key, value in table["properties"].items()
            }
    report = importlib.import_module("gr_afdm.report")
    for kind in (report.Report, report.Target, report.Lock, report.RadioCounts):
        found[kind.__name__] = dict.fromkeys(field.name for field in dataclasses.fields(kind))
    return found


def flags(group):
    return {
        name: sorted(flag for option in command.params for flag in option.opts)
        for name, command in group.commands.items()
    }


def companion():
    """Return each Companion block's parameters with their defaults."""
    files = sorted((Path(blocks.__file__).parent / "grc").glob("*.block.yml"))
    described = [yaml.safe_load(file.read_text(encoding="utf-8")) for file in files]
    return {d["id"]: {p["id"]: p.get("default") for p in d["parameters"]} for d in described}


if __name__ == "__main__":
    from gr_afdm.cli.commands import group

    parts = {"python": python(), "keys": keys(), "flags": flags(group), "companion": companion()}
    lines = (
        f'"{name}": {{\n' + ",\n".join(f' "{k}": {json.dumps(v)}' for k, v in part.items()) + "\n}"
        for name, part in parts.items()
    )
    print("{" + ",\n".join(lines) + "}")
