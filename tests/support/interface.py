"""A listing of the public interface, and the rule by which it may change.

At a release, run ``python -m tests.support.interface tests/fixtures/interface-<commit>.json``.
"""

import contextlib
import dataclasses
import inspect
import json
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

import gsplice_gpu
from gsplice_gpu import io
from gsplice_gpu.cli import main
from tests.support.data import easy
from tests.support.study import Study, gsplice, table

MODULES = ["", ".datasets", ".grouping", ".io", ".metrics", ".plot", ".preprocessing"]
NOT_BUILT_DIRECTLY = ("Genotypes", "SavedModel")


def parameters(function):
    """The name, kind and default of each parameter; None stands for no default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    found = {}
    for module in MODULES:
        imported = import_module(f"gsplice_gpu{module}")
        for name in imported.__all__:
            thing, title = getattr(imported, name), f"gsplice_gpu{module}.{name}"
            if callable(thing) and name not in NOT_BUILT_DIRECTLY:
                found[title] = parameters(thing)
            methods = inspect.getmembers(thing, inspect.isfunction) if type(thing) is type else []
            for method, function in methods:
                if function.__module__.startswith("gsplice_gpu") and method[0] != "_":
                    found[f"{title}.{method}"] = parameters(function)
    return found


def flags():
    def describe(option):
        default = option.default
        return {
            "default": default if isinstance(default, str | float | int) and default else None,
            "required": option.required,
            "takes a value": not option.is_flag,
            "repeats": option.multiple,
            "choices": list(getattr(option.type, "choices", ())),
        }

    return {
        f"{name} {flag}": describe(option)
        for name, command in {"gsplice": main, **main.commands}.items()
        for option in command.params
        for flag in option.opts + option.secondary_opts
    }


def results():
    """The attributes of every kind of result, and the columns of every table."""
    X, y, *_ = data = easy()
    frame = pd.DataFrame(X).add_prefix("x")
    regressor = gsplice_gpu.GroupSplicingRegressor(3).fit(frame, y)
    paper = gsplice_gpu.sgsplicing(X, y, 3)
    frequency = gsplice_gpu.stability_selection(regressor, X, y, n_resamples=1)
    study = Study(Path())
    study.write("m.tsv", pd.DataFrame(study.dense).add_prefix("x").assign(y=study.y))
    study.write("cases.tsv", study.ids.assign(case=np.arange(len(study.y)) % 2))
    sources = {
        "genotypes": ("--bfile s", "--window-variants 5"),
        "cases": ("--bfile s", "--window-variants 5 --pheno cases.tsv --size 1"),
        "matrix": ("--matrix m.tsv", "--pheno-name y"),
    }
    for name, (source, options) in sources.items():
        gsplice(f"fit {source} {options} --out {name}")
        gsplice(f"stability {source} {options} --resamples 1 --out {name}")
        gsplice(f"predict {source} --model {name}.model.json --out {name}")
    genotypes, saved = io.read_plink("s"), io.load_model("genotypes.model.json")
    objects = {
        "regressor": regressor,
        "classifier": gsplice_gpu.GroupSplicingClassifier(3, size=1).fit(frame, y > 0),
        "cox": gsplice_gpu.GroupSplicingCox(3, size=1).fit(
            frame, np.rec.fromarrays([y < 1, np.exp(y)])
        ),
        "poisson": gsplice_gpu.GroupSplicingPoisson(3, size=1).fit(frame, np.round(abs(y))),
        "multitask": gsplice_gpu.MultiTaskGroupSplicing(3).fit(frame, np.c_[y, y**2]),
        "selector": gsplice_gpu.GroupSelector(regressor).fit(frame, y),
        "splines": gsplice_gpu.preprocessing.NaturalSplines().fit(frame),
        "genotypes": genotypes,
        "saved model": saved,
    }
    tables = {
        "summary()": regressor.summary(),
        "path_": regressor.path_,
        "group_tests()": regressor.group_tests(),
        "credible_sets": gsplice_gpu.credible_sets(regressor, frame, y),
        "paper result's path": paper.path,
        "stability_selection": frequency.reset_index(),
        "Genotypes.samples": genotypes.samples,
        "Genotypes.variants": genotypes.variants,
        **{f"SavedModel.{name}": getattr(saved, name) for name in ("features", "groups", "path")},
        **{path.name: table(path) for name in sources for path in Path().glob(f"{name}.*.tsv")},
    }
    return {
        "attributes": {
            name: sorted(key for key in dir(thing) if _is_data(thing, key))
            for name, thing in objects.items()
        },
        "columns": {
            "paper result": [field.name for field in dataclasses.fields(paper)],
            "make_group_regression": list(data._fields),
            **{name: list(frame.columns) for name, frame in sorted(tables.items())},
        },
    }


def _is_data(thing, name):
    return name[0] != "_" and not callable(getattr(thing, name))


def listing():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return {"signatures": signatures(), "flags": flags(), **results()}


def _keeps_signature(old, new):
    def by_position(entries):
        return [entry for entry in entries if entry[1] != "KEYWORD_ONLY"]

    names = {entry[0] for entry in old}
    return (
        [entry for entry in new if entry[0] in names] == old
        and by_position(new)[: len(by_position(old))] == by_position(old)
        and all(default is not None for name, _, default in new if name not in names)
    )


def _keeps_flag(old, new):
    return (
        all(old[key] == new[key] for key in ("default", "takes a value"))
        and old["required"] >= new["required"]
        and old["repeats"] <= new["repeats"]
        and set(old["choices"]) <= set(new["choices"])
    )


_KEEPS = {
    "signatures": _keeps_signature,
    "flags": _keeps_flag,
    "attributes": lambda old, new: set(old) <= set(new),
    "columns": lambda old, new: new[: len(old)] == old,
}


def breaks(released, current):
    """What a program written against `released` could trip over in `current`."""
    changed = [
        name
        for kind, keeps in _KEEPS.items()
        for name, old in released[kind].items()
        if name not in current[kind] or not keeps(old, current[kind][name])
    ]
    commands = {name.split()[0] for name in released["flags"]}
    return changed + [
        name
        for name, flag in current["flags"].items()
        if flag["required"] and name not in released["flags"] and name.split()[0] in commands
    ]


if __name__ == "__main__":
    sections = (
        f' "{kind}": {{\n'
        + ",\n".join(f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in part.items())
        + "\n }"
        for kind, part in listing().items()
    )
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(sections) + "\n}\n")
