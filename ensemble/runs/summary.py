"""A run's main results: as numbers for progress.json, and as sentences for the command line."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from ensemble.core.rounding import figure
from ensemble.core.wording import by, counted, duration
from ensemble.estimators.registry import ESTIMATORS, estimator_summary

if TYPE_CHECKING:
    from ensemble.reductions.reduction import Results


def summary_of(stores: dict[str, "Results"]) -> dict[str, Any]:
    """The main numbers of each store of statistics. One that is missing or not finite is None, which JSON can hold."""
    levels = [results for name, results in stores.items() if name.removeprefix("level").isdigit()]
    summary: dict[str, Any] = {"levels": [_level_summary(results) for results in levels]}
    for name, results in stores.items():
        if name.startswith("cross_validation") and results.attributes["verdict"] == "does not suit":
            summary.setdefault("cross_validation_warning", results.attributes["statement"])
    if "model" in stores:
        summary["model"] = _model_summary(stores["model"])
    if "failures" in stores:
        failures = stores["failures"]
        first = {key: _flat(column.values).tolist()[0] for key, column in failures.variables.items()}
        statement = stores["model"].attributes.get("statement") if "model" in stores else None
        summary["failures"] = failures.attributes | {"statement": statement, "first": first}
    for name in ESTIMATORS:
        if name in stores:
            summary[name] = _estimate_summary(stores[name], estimator_summary(name).has_table)
    return summary


def _number(results: "Results", key: str, index: int = -1) -> float | None:
    if key not in results.variables:
        return None
    value = float(_flat(results.variables[key].values)[index])
    return value if math.isfinite(value) else None


def _flat(values: Any) -> Any:
    return values.ravel() if hasattr(values, "ravel") else [values]


def _variance(results: "Results", prefix: str = "") -> dict[str, float | None]:
    return {f"variance{end}": _number(results, f"{prefix}covariance{end}", 0) for end in ("", "_stderr", "_target")}


def _level_summary(results: "Results") -> dict[str, Any]:
    summary: dict[str, Any] = _variance(results)
    names = results.attributes.get("variables", "").split()
    if names:
        summary["variables"] = {name: _variance(results, f"{name}_") for name in names}
    for key in ("convergence_error", "convergence_expected", "level_difference"):
        summary[key] = _number(results, key)
    for key in ("verdict", "p_value", "verdict_reason"):
        summary[key] = results.attributes.get(key)
    return summary


def _model_summary(results: "Results") -> dict[str, Any]:
    """The mean and its standard error, for each output that is one number."""
    summary = {}
    for key, array in results.variables.items():
        if key.endswith("_mean") and not array.dims:
            name = key.removesuffix("_mean")
            summary[name] = {"mean": _number(results, key), "stderr": _number(results, f"{name}_stderr")}
    return summary


def _estimate_summary(results: "Results", has_table: bool) -> dict[str, Any]:
    scalars = {key: _number(results, key) for key, array in results.variables.items() if not array.dims}
    summary = scalars | results.attributes
    if has_table:
        summary["table"] = {
            key: [_number(results, key, row) for row in range(len(array.values))]
            for key, array in results.variables.items()
            if array.dims
        }
    return summary


def method_line(sampler: dict[str, Any]) -> str:
    details = []
    for key, value in sampler.items():
        if key not in ("method", "automatic"):
            details.append(f"{key.replace('_', ' ')} {by(value) if isinstance(value, list) else value}")
    return f"{sampler['method']} ({', '.join(details)})" if details else str(sampler["method"])


def sentences(status: dict[str, Any]) -> Iterator[str]:
    """The lines that `ensemble status` prints."""
    yield from _progress_lines(status)
    yield from time_lines(status.get("times"))
    yield f"Field: {status['description']}, seed {status['seed']}."
    yield f"Method: {method_line(status['sampler'])}."
    if status.get("design"):
        yield f"Design: Sobol', with standard errors from {status['design']['scramblings']} independent scramblings."
    for number, level in enumerate(status["levels"]):
        label = f"Level {number}" if len(status["levels"]) > 1 else "Grid"
        method = f", by {level['method']}" if "method" in level else ""
        yield f"{label}: {by(level['nodes'])} nodes{method}, covariance error {level['covariance_error']:.1e}."
        if level.get("variance") is not None or level.get("variables"):
            yield from (f"  {line}" for line in agreement(level, status.get("has_observations", False)))
    yield from tile_lines(status["levels"][0], status.get("tiles"))
    yield from error_notes(status["levels"])
    if status.get("cross_validation_warning"):
        yield f"Warning: {status['cross_validation_warning']}"
    for name, output in status.get("model", {}).items():
        yield f"Output: the mean of {name} is {figure(output['mean'], 6)} +/- {figure(output['stderr'], 2)}."
    for name in ESTIMATORS:
        if status.get(name):
            yield from estimator_summary(name).sentences(status[name])
    if status.get("failures"):
        yield from _failure_lines(status["failures"])


def _progress_lines(status: dict[str, Any]) -> Iterator[str]:
    finished = status["finished"]
    requested = status["requested"]
    count = counted(finished, "realization") if finished == requested else f"{finished:,} of {requested:,} realizations"
    state = status["state"].replace("unfinished", "unfinished; run again to resume")
    if status["stopped_early"]:
        state = "the standard error is reached"
    yield f"{status['path']}: {count}, {state}."
    holder = status["holder"]
    if holder:
        left = f", about {duration(status['seconds_left'])} left" if status["seconds_left"] else ""
        yield f"Process {holder['pid']} on {holder['host']} has been writing to it since {holder['started']}{left}."


def _failure_lines(failures: dict[str, Any]) -> Iterator[str]:
    if failures["statement"]:
        yield failures["statement"]
    first = failures["first"]
    part = first["part"]
    yield f"The first failed call is {call_name(part, first['realization'], first['level'])}: {first['reason']}."
    if part not in ESTIMATORS or estimator_summary(part).can_retry:
        yield "To try the failed calls again, run with --retry-failed."


def call_name(part: str, realization: int, level: int) -> str:
    """`part` is "model" for the run's own realizations, or else an estimator's name."""
    if part in ESTIMATORS:
        return estimator_summary(part).call_name(realization, level)
    return f"realization {realization}"


def time_lines(times: dict[str, Any] | None) -> Iterator[str]:
    """For a run in time."""
    if not times:
        return
    finished = times["finished"]
    span = f"{times['requested']:,}, from {times['first']} to {times['until']}"
    if 0 < finished < times["requested"]:
        span += f", of which {finished:,} are finished"
    yield f"Times: {span}."
    begun = times.get("pass")
    if begun:
        aim = f"{counted(begun['realizations'], 'realization')} at {counted(begun['times'], 'time')}"
        yield f"  The pass that leads to {aim} has done {begun['done']:,} of {counted(begun['all'], 'block')}."


def tile_lines(level: dict[str, Any], begun: dict[str, int] | None = None) -> Iterator[str]:
    """For a run by tiles. `begun` says how far an unfinished pass is."""
    if "tile" in level:
        lag = min(level["max_lag"], max(level["nodes"]) - 1)
        yield f"Tiles: {by(level['tile'])} nodes. Pairs count across seams, up to a lag of {counted(lag, 'step')}."
    if begun:
        yield f"  {begun['done']:,} of {counted(begun['all'], 'tile')} have {counted(begun['to'], 'realization')}."


def error_notes(levels: list[dict[str, Any]]) -> list[str]:
    """The line on the largest covariance error, if it is above the default tolerance and none was given."""
    note = max(levels, key=lambda level: level["covariance_error"]).get("covariance_error_note")
    return [note] if note else []


def agreement(level: dict[str, Any], has_observations: bool = False) -> Iterator[str]:
    """Sentences on how well one level's statistics agree with the model."""
    for name, numbers in level.get("variables", {"": level}).items():
        subject = f"Variance of {name}:" if name else "Variance"
        variance = f"{figure(numbers['variance'], 5)} +/- {figure(numbers['variance_stderr'], 2)}"
        if numbers["variance_target"] is not None:
            variance += f"; the model has {figure(numbers['variance_target'], 5)}"
        yield f"{subject} {variance}."
    if level["convergence_error"] is not None and level["convergence_expected"] is not None:
        yield (
            f"The sample covariance is off by {figure(level['convergence_error'], 2)} of the variance (RMS over lags); "
            f"{figure(level['convergence_expected'], 2)} is expected."
        )
    p_value = f"(p = {figure(level['p_value'], 2)})"
    if level["verdict"] == "agrees":
        yield f"The sampler matches the model: the ensemble agrees with its model {p_value}."
        if has_observations:
            yield "That is no sign that the model suits the data."
    elif level["verdict"] == "disagrees":
        yield f"The sampler does not match the model: the ensemble disagrees with its model {p_value}."
        if level.get("verdict_reason"):
            yield level["verdict_reason"]
    elif level["verdict"]:
        yield "There are too few realizations for a verdict."
    else:
        yield level.get("verdict_reason") or "No model covariance is known to compare with."
