"""The list of estimators. docs/development/estimators.md says how to add one.

A folder has three modules. Each is imported only when it is needed, so that a run pays for no estimator that it lacks,
and `ensemble status` imports neither numpy nor matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ensemble.estimators.contract import Estimator
    from ensemble.estimators.summary import Summary

# Each estimator's folder, by its name. A run takes them in this order. The name is its table in a workflow file, its
# keyword of `Ensemble.run`, and its key in the checkpoint, the statistics and the status, so it must never change.
ESTIMATORS = {
    "multilevel": "multilevel",
    "probability": "subset",
}


def _module(name: str, part: str) -> Any:
    return import_module(f"ensemble.estimators.{ESTIMATORS[name]}.{part}")


def estimator_class(name: str) -> "type[Estimator[Any, Any]]":
    kind: type[Estimator[Any, Any]] = _module(name, "estimator").ESTIMATOR
    return kind


def estimator_summary(name: str) -> "Summary":
    summary: Summary = _module(name, "summary").SUMMARY
    return summary


def report_class(name: str) -> Any:
    """A subclass of `EstimatorReport`, which belongs to the layer of plotting."""
    return _module(name, "report").REPORT
