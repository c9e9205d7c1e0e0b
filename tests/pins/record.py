"""Records what commit 4801b96 gives. It runs on that commit alone, and so uses that commit's private names:

    git archive 4801b96 --prefix release/ | tar -x && PYTHONPATH=release python tests/pins/record.py

The files in recorded/ stand for what users have. A failing pin is mended in the package, never by recording again.
"""

import tempfile
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import numpy as np
from ensemble.front import cli, study, workflow
from ensemble.model import axis, covariance, transforms
from ensemble.samplers import sampler, solvers
from ensemble.samplers.conditioning import conditioner, padding, spreading
from pinned_cases import (
    CASES,
    EXTENDED_COUNT,
    FRESH,
    STORED,
    STORED_COUNT,
    STORED_OPTIONS,
    corrected_cases,
    fresh_values,
    some_values,
)
from public_names import flags_of, public_interface
from recording import RECORDED, anonymous, check_ways, new_archive, write_tables

import ensemble as en
from ensemble.execution.clusters import files
from ensemble.reductions import multilevel, options


def record_values():
    for name, case in CASES.items():
        check_ways(name, case, case.members())
    np.savez_compressed(RECORDED / "values.npz", **{name: fresh_values(name) for name in FRESH})


def lowered_thresholds():
    stack = ExitStack()
    stack.enter_context(mock.patch.multiple(padding, _FEW_PAIRS=0, _FEW_NODES=0, BOXES=((), (2, 18))))
    stack.enter_context(mock.patch("ensemble.samplers.conditioning.stencils.BOXES", ((), (2, 18))))
    stack.enter_context(mock.patch.object(solvers, "_ALWAYS_DENSE", 0))
    stack.enter_context(mock.patch.object(spreading, "CACHED_VALUES", 8))
    stack.enter_context(mock.patch.object(conditioner, "_FEW", 0))
    return stack


def record_runs():
    extended = {}
    with (
        tempfile.TemporaryDirectory() as folder,
        new_archive(RECORDED / "runs.tar.xz") as archive,
    ):
        for name, case in STORED.items():
            with lowered_thresholds() if case.is_large else ExitStack():
                check_ways(name, case, members := case.members(STORED_COUNT))
            members.run(path := Path(folder, name), **STORED_OPTIONS)
            archive.add(path, name, filter=anonymous)
            run = case.members(EXTENDED_COUNT).run(path, **STORED_OPTIONS)
            extended[name] = some_values(run.fields(case.levels).field)
            extended[f"{name}-variance"] = run.statistics(case.levels).variance.values
    np.savez_compressed(RECORDED / "extended.npz", **extended)


def workflow_keys():
    """From a table's start, as TOML with a place for one key, to its keys."""
    tables = {"{}": workflow._Sections, "output = {{ {} }}": workflow._Output, "stop = {{ {} }}": study.Stop}
    tables |= {"statistics = {{ {} }}": options.StatisticsOptions, "observations = {{ {} }}": en.Observations}
    tables |= {"multilevel = {{ {} }}": multilevel.MultilevelOptions, "grid = {{ x = {{ {} }} }}": axis._Spacing}
    for table, tag, kinds in (
        ("covariance", "model", covariance.MODELS),
        ("method", "name", sampler.METHODS),
        ("transform", "name", transforms.TRANSFORMS),
    ):
        tables |= {f'{table} = {{{{ {tag} = "{name}", {{}} }}}}': kind for name, kind in kinds.items()}
    keys = {start: list(kind.model_fields) for start, kind in tables.items()}
    domain = ["x", "y", "z", "units", "crs"]
    return keys | {"grid = {{ {} }}": domain, "points = {{ {} }}": domain, "model = {{ {} }}": ["function"]}


def record_names():
    clusters = {name: sorted(kind.model_fields) for name, kind in files._KINDS.items()}
    names = {
        "python": public_interface(),
        "flags": flags_of(cli.app),
        "workflow": workflow_keys(),
        "clusters": clusters,
    }
    write_tables(RECORDED / "names.json", names)


def record_corrected_runs():
    extended = {}
    with tempfile.TemporaryDirectory() as folder, new_archive(RECORDED / "corrected.tar.xz") as archive:
        for name, case in corrected_cases().items():
            path = Path(folder, name)
            case.members(STORED_COUNT).run(path, **STORED_OPTIONS)
            archive.add(path, name, filter=anonymous)
            extended[name] = some_values(case.members(EXTENDED_COUNT).run(path, **STORED_OPTIONS).fields().field)
    np.savez_compressed(RECORDED / "corrected.npz", **extended)


if __name__ == "__main__":
    RECORDED.mkdir(exist_ok=True)
    record_names()
    record_values()
    record_runs()
    record_corrected_runs()
