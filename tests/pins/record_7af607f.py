"""Records what commit 7af607f gives. It runs on that commit alone, and so uses that commit's private names:

    git archive 7af607f --prefix release/ | tar -x && PYTHONPATH=release python tests/pins/record_7af607f.py

The files in recorded/ stand for what users have. A failing pin is mended in the package, never by recording again.
"""

import dataclasses
import multiprocessing
import os
import signal
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from unittest import mock

import numpy as np
from cases_7af607f import CASES, STORED, UNFINISHED, fresh_values, results_of
from ensemble.execution.simulators.files import FieldFile
from ensemble.runs.definition import design, study
from pinned_cases import EXTENDED_COUNT, STORED_COUNT
from public_names import flags_of, public_interface
from recording import RECORDED, anonymous, check_ways, new_archive, write_tables

import ensemble as en
from ensemble.cli.main import app
from ensemble.conditioning import conditioner, sequential, set_up
from ensemble.core import saving
from ensemble.covariances import covariance
from ensemble.domains import axis
from ensemble.estimators import multilevel, outputs
from ensemble.estimators.subset.options import ProbabilityOptions
from ensemble.execution.clusters import files
from ensemble.execution.tiles.job import TileJob
from ensemble.operators import uneven_solves
from ensemble.reductions import options
from ensemble.refinement import planning
from ensemble.runs import workflow
from ensemble.sampling import sampler
from ensemble.transforms import definitions

FOLDER = RECORDED / "7af607f"
LOWERED = {
    "": [],
    "dense solve": [(conditioner, "MOST_DENSE_OBSERVATIONS", 3)],
    "from nodes": [(set_up, "_is_quick_from_nodes", lambda *_: False), (sequential, "_MOST_OFFSETS", (20, 64, 64))],
    "dense refinement": [
        (planning, "MOST_FINE_NODES", 0),
        (uneven_solves, "ALWAYS_DENSE_SOLVE", 0),
        (uneven_solves, "LARGEST_DENSE_SOLVE", 0),
    ],
}
LOWERED["rough solve"] = [*LOWERED["dense refinement"], (uneven_solves, "_ROUGH", (1, 1))]
LAST_TILE, LAST_CALL = 2, 150


def flattened(tables):
    return {f"{case}/{name}": values for case, table in tables.items() for name, values in table.items()}


def record_values():
    for name, case in CASES.items():
        check_ways(name, case, case.members())
    np.savez_compressed(FOLDER / "values.npz", **flattened({name: fresh_values(name) for name in CASES}))


def write_run(name, case, path):
    with ExitStack() as stack:
        for patch in LOWERED[case.lowered]:
            stack.enter_context(mock.patch.object(*patch))
        check_ways(name, case, case.members(STORED_COUNT))
        case.run(path, STORED_COUNT)


def write_unfinished_run(name, path):
    """In a process of its own, which may be killed."""
    case = STORED[UNFINISHED[name]]
    advance, call = TileJob.advance, outputs.Model.__call__

    def stop():
        if name.endswith("killed"):
            os.kill(os.getpid(), signal.SIGKILL)
        raise en.RunError("The disk is full.")

    def advance_or_stop(job, number, cancelled):
        return stop() if number == LAST_TILE else advance(job, number, cancelled)

    def call_or_stop(model, fields, number, *more, **keys):
        return stop() if number == LAST_CALL else call(model, fields, number, *more, **keys)

    if name.startswith("tiles"):
        case.run(path, STORED_COUNT)
        TileJob.advance = advance_or_stop
    elif name == "search-killed":
        os.environ["PINS_LAST_CALL"] = str(LAST_CALL)
    else:
        outputs.Model.__call__ = call_or_stop
    with suppress(en.RunError):
        case.run(path, EXTENDED_COUNT)


def record_runs():
    extended = {}
    with tempfile.TemporaryDirectory() as folder, new_archive(FOLDER / "runs.tar.xz") as archive:
        for name, case in STORED.items():
            path = Path(folder, name)
            write_run(name, case, path)
            archive.add(path, name, filter=anonymous)
            extended[name] = results_of(case, case.run(path, EXTENDED_COUNT))
        for name in UNFINISHED:
            path = Path(folder, name)
            process = multiprocessing.get_context("spawn").Process(target=write_unfinished_run, args=(name, path))
            process.start()
            process.join()
            assert en.open_run(path).status()["state"] == "unfinished"
            archive.add(path, name, filter=anonymous)
    np.savez_compressed(FOLDER / "extended.npz", **flattened(extended))


def workflow_keys():
    """From a table's start, as TOML with a place for one key, to its keys."""
    tables = {
        "{}": workflow._Sections,
        "output = {{ {} }}": workflow._Output,
        "stop = {{ {} }}": study.Stop,
        "statistics = {{ {} }}": options.StatisticsOptions,
        "observations = {{ {} }}": en.Observations,
        "multilevel = {{ {} }}": multilevel.MultilevelOptions,
        "probability = {{ {} }}": ProbabilityOptions,
        "design = {{ {} }}": design.DesignOptions,
        "mean = {{ {} }}": en.Trend,
        'model = {{ command = ["true"], read = "out.txt", write = {{ {} }} }}': FieldFile,
        "grid = {{ x = {{ {} }} }}": axis._Spacing,
    }
    for table, tag, kinds in (
        ("covariance", "model", covariance.MODELS),
        ("method", "name", sampler.METHODS),
        ("transform", "name", definitions.TRANSFORMS),
    ):
        tables |= {f'{table} = {{{{ {tag} = "{name}", {{}} }}}}': kind for name, kind in kinds.items()}
    places = ["x", "y", "z", "lon", "lat", "units", "crs"]
    return {start: list(kind.model_fields) for start, kind in tables.items()} | {
        "grid = {{ {} }}": [*places, "mask", "like", "variable"],
        "points = {{ {} }}": [*places, "file", "sheet"],
        "mesh = {{ {} }}": ["file", "at", "units", "crs"],
        "model = {{ {} }}": ["function", *study._SIMULATOR_KEYS, *study._MODEL_OPTIONS],
    }


def saved_classes():
    kinds = {name: kind for name, kind in sorted(saving.classes().items()) if dataclasses.is_dataclass(kind)}
    del kinds["OneVariable"]  # it was never saved
    return {
        name: [kind.stored_fields.get(field.name, field.name) for field in dataclasses.fields(kind)]
        for name, kind in kinds.items()
    }


def record_names():
    names = {
        "python": public_interface(),
        "flags": flags_of(app),
        "workflow": workflow_keys(),
        "clusters": {name: sorted(kind.model_fields) for name, kind in files._KINDS.items()},
        "saved": saved_classes(),
    }
    write_tables(FOLDER / "names.json", names)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    record_names()
    record_values()
    record_runs()
