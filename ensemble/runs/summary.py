"""A run's main results: as numbers for progress.json, and as sentences for the command line."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from ensemble.core.wording import by, counted, duration

if TYPE_CHECKING:
    from ensemble.reductions.reduction import Results


def summary_of(results: dict[str, "Results"]) -> dict[str, Any]:
    """The main numbers of each store of statistics. One that is missing or not finite is None, which JSON can hold."""

    def number(name: str, key: str, index: int = -1) -> float | None:
        found = results[name].variables.get(key)
        value = math.nan if found is None else float(_flat(found[1])[index])
        return value if math.isfinite(value) else None

    def variance(name: str, prefix: str = "") -> dict[str, float | None]:
        return {f"variance{end}": number(name, f"{prefix}covariance{end}", 0) for end in ("", "_stderr", "_target")}

    def of_variables(name: str) -> dict[str, Any]:
        names = results[name].attributes.get("variables", "").split()
        return {"variables": {own: variance(name, f"{own}_") for own in names}} if names else {}

    levels = [
        {
            **variance(name),
            **of_variables(name),
            **{key: number(name, key) for key in ("convergence_error", "convergence_expected", "level_difference")},
            **{key: item.attributes.get(key) for key in ("verdict", "p_value", "verdict_reason")},
        }
        for name, item in results.items()
        if name.removeprefix("level").isdigit()
    ]
    summary: dict[str, Any] = {"levels": levels}
    checks = (item.attributes for name, item in results.items() if name.startswith("cross_validation"))
    if unsuited := [check["statement"] for check in checks if check["verdict"] == "does not suit"]:
        summary["cross_validation_warning"] = unsuited[0]
    if "model" in results:
        means = (key for key, item in results["model"].variables.items() if key.endswith("_mean") and not item[0])
        names = [key.removesuffix("_mean") for key in means]
        summary["model"] = {
            name: {key: number("model", f"{name}_{key}") for key in ("mean", "stderr")} for name in names
        }
    if failures := results.get("failures"):
        first = {key: _flat(values).tolist()[0] for key, (_, values, _) in failures.variables.items()}
        statement = results["model"].attributes.get("statement") if "model" in results else None
        summary["failures"] = failures.attributes | {"statement": statement, "first": first}
    if estimate := results.get("multilevel"):
        columns = {
            key: [number("multilevel", key, i) for i in range(len(item[1]))]
            for key, item in estimate.variables.items()
            if item[0]
        }
        scalars = {key: number("multilevel", key) for key, item in estimate.variables.items() if not item[0]}
        summary["multilevel"] = scalars | estimate.attributes | {"table": columns}
    if estimate := results.get("probability"):
        scalars = {key: number("probability", key) for key, item in estimate.variables.items() if not item[0]}
        summary["probability"] = scalars | estimate.attributes
    return summary


def _flat(values: Any) -> Any:
    return values.ravel() if hasattr(values, "ravel") else [values]


def figure(value: float | None, digits: int = 3) -> str:
    """Rounded to so many digits. Up to a million it has no exponent: 320, and not 3.2e+02."""
    if value is None:
        return "-"
    text = f"{value:.{digits}g}"
    return f"{float(text):.0f}" if "e+" in text and abs(float(text)) < 1e6 else text


def chance(probability: dict[str, Any], key: str) -> str:
    """A number from the summary of a probability. Estimates have the digits that their error leaves."""
    digits = 2 + max(0, round(-math.log10(probability["relative_error"] or 1) - 0.5))
    value, digits = probability[key], 2 if key == "standard_error" else digits
    return f"{value:.{digits - 1}e}" if value and probability["upper"] < 0.01 else figure(value, digits)


def method_line(sampler: dict[str, Any]) -> str:
    choices = {key: value for key, value in sampler.items() if key not in ("method", "automatic")}
    details = ", ".join(
        f"{key.replace('_', ' ')} {by(value) if isinstance(value, list) else value}" for key, value in choices.items()
    )
    return f"{sampler['method']}{f' ({details})' if details else ''}"


def sentences(status: dict[str, Any]) -> Iterator[str]:
    """The lines that `ensemble status` prints."""
    finished, requested = status["finished"], status["requested"]
    state = status["state"].replace("unfinished", "unfinished; run again to resume")
    count = counted(finished, "realization") if finished == requested else f"{finished:,} of {requested:,} realizations"
    yield f"{status['path']}: {count}, {'the standard error is reached' if status['stopped_early'] else state}."
    if holder := status["holder"]:
        left = f", about {duration(status['seconds_left'])} left" if status["seconds_left"] else ""
        yield f"Process {holder['pid']} on {holder['host']} has been writing to it since {holder['started']}{left}."
    yield f"Field: {status['description']}, seed {status['seed']}."
    yield f"Method: {method_line(status['sampler'])}."
    if design := status.get("design"):
        yield f"Design: Sobol', with standard errors from {design['scramblings']} independent scramblings."
    for place, level in enumerate(status["levels"]):
        label = f"Level {place}" if len(status["levels"]) > 1 else "Grid"
        yield f"{label}: {by(level['nodes'])} nodes, covariance error {level['covariance_error']:.1e}."
        if level.get("variance") is not None or level.get("variables"):
            yield from (f"  {line}" for line in agreement(level))
    yield from tile_lines(status["levels"][0], status.get("tiles"))
    yield from error_notes(status["levels"])
    if warning := status.get("cross_validation_warning"):
        yield f"Warning: {warning}"
    for name, output in status.get("model", {}).items():
        yield f"Output: the mean of {name} is {figure(output['mean'], 6)} +/- {figure(output['stderr'], 2)}."
    if estimate := status.get("multilevel"):
        yield from _multilevel(estimate)
    if estimate := status.get("probability"):
        yield from _probability(estimate)
    if failures := status.get("failures"):
        yield from filter(None, [failures["statement"]])
        yield f"The first failed call is {call_name(**failures['first'])}: {failures['first']['reason']}."
        if failures["first"]["part"] != "probability":
            yield "To try the failed calls again, run with --retry-failed."


def call_name(part: str, realization: int, level: int, **_: object) -> str:
    names = {"model": f"realization {realization}", "multilevel": f"multilevel sample {realization} at level {level}"}
    return names.get(part, f"call {realization} for the probability")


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


def agreement(level: dict[str, Any]) -> Iterator[str]:
    """Sentences on how well one level's statistics agree with the model."""
    for name, own in level.get("variables", {"": level}).items():
        target = "" if own["variance_target"] is None else f"; the model has {figure(own['variance_target'], 5)}"
        subject = f"Variance of {name}:" if name else "Variance"
        yield f"{subject} {figure(own['variance'], 5)} +/- {figure(own['variance_stderr'], 2)}{target}."
    if level["convergence_error"] is not None and level["convergence_expected"] is not None:
        yield (
            f"The sample covariance is off by {figure(level['convergence_error'], 2)} of the variance (RMS over lags); "
            f"{figure(level['convergence_expected'], 2)} is expected."
        )
    p_value = f"(p = {figure(level['p_value'], 2)})"
    if level["verdict"] == "agrees":
        yield f"The sampler matches the model: the ensemble agrees with its model {p_value}."
        yield "That is no sign that the model suits the data."
    elif level["verdict"] == "disagrees":
        yield f"The sampler does not match the model: the ensemble disagrees with its model {p_value}."
        if reason := level.get("verdict_reason"):
            yield reason
    elif level["verdict"]:
        yield "There are too few realizations for a verdict."
    else:
        yield level.get("verdict_reason") or "No model covariance is known to compare with."


def _probability(summary: dict[str, Any]) -> Iterator[str]:
    estimate, error, lower, upper = (chance(summary, key) for key in ("estimate", "standard_error", "lower", "upper"))
    if summary["estimate"]:
        yield f"Probability that {summary['event']}: {estimate} +/- {error}, from {summary['calls']:,.0f} calls."
        yield f"  95 % interval {lower} to {upper}, reliability index {figure(summary['reliability_index'])}."
    else:
        yield f"Probability that {summary['event']}: below {upper}."
    yield f"  {summary['statement']}"


def _multilevel(estimate: dict[str, Any]) -> Iterator[str]:
    value = f"{figure(estimate['estimate'], 6)} +/- {figure(estimate['standard_error'], 2)}"
    yield f"Multilevel estimate: {value}, bias about {figure(estimate['bias'], 2)}."
    columns = {"samples": "samples", "mean": "mean", "variance": "variance", "difference_mean": "diff. mean"}
    columns |= {"difference_variance": "diff. var.", "kurtosis": "kurtosis", "consistency": "check"}
    columns |= {"seconds": "seconds"}
    yield "  level" + "".join(f"{title:>11}" for title in columns.values())
    for level, (samples, *others) in enumerate(zip(*(estimate["table"][key] for key in columns), strict=True)):
        yield f"  {level:>5}{samples:>11,.0f}" + "".join(f"{figure(value):>11}" for value in others)
    rates = ", ".join(f"{rate} {figure(estimate[rate], 2)}" for rate in ("alpha", "beta", "gamma"))
    yield f"  {rates}. {estimate['statement']}"
