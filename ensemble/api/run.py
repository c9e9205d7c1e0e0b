"""Reading a run directory."""

from typing import TYPE_CHECKING, Any

from ensemble.core.errors import InputError, RunError, shown, suggest
from ensemble.estimators.registry import ESTIMATORS
from ensemble.runs.summary import sentences
from ensemble.storage.lease import holder
from ensemble.storage.remote import folder_at
from ensemble.storage.run_directory import PROGRESS, RunDirectory

if TYPE_CHECKING:
    import xarray as xr

    from ensemble.api.sample_covariance import SampleCovariance


class Run:
    """The results in a run directory, finished or still being written. `open_run` and `Ensemble.run` return one.

    Each call reads the directory as it is at that moment. Opening a run never executes code from it.

    Examples
    --------
    >>> import ensemble as en
    >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=range(5)))
    >>> run = en.Ensemble(field, 10, seed=1).run("site", report=False)
    >>> run.realizations, run.record["workflow"]["seed"]
    (10, 1)
    """

    def __init__(self, directory: RunDirectory) -> None:
        self._directory = directory
        directory.record()

    @property
    def path(self) -> str:
        """The run's folder or URL."""
        return self._directory.folder.location

    @property
    def record(self) -> dict[str, Any]:
        """The content of run.json: the workflow, the method and the versions of the libraries."""
        return self._directory.record()

    @property
    def realizations(self) -> int:
        """How many realizations are finished."""
        return int(self.status()["finished"])

    def status(self) -> dict[str, Any]:
        """The progress and the main results.

        Returns
        -------
        dict
            What ``ensemble status --json`` prints. Its "state" is "running", "complete" or "unfinished".

        Examples
        --------
        >>> import ensemble as en
        >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=range(5)))
        >>> run = en.Ensemble(field, 10, seed=1).run("site", report=False)
        >>> run.status()["state"]
        'complete'
        """
        record = self.record
        writer = holder(self._directory.folder)
        progress = self._directory.progress()
        requested = record["workflow"]["realizations"]
        if not progress:  # it may be a copy without the records
            count = self._directory.count_in_statistics()
            progress = {"finished": count, "complete": count >= requested} if count else {}
        finished = progress.get("finished", 0)
        rate = progress.get("rate")
        design = record["workflow"].get("design")
        summary = dict(progress.get("summary", {}))
        results: list[dict[str, Any]] = [*summary.pop("levels", ()), *[{}] * len(record["levels"])]
        complete = progress.get("complete") and progress.get("requested", requested) == requested
        state = "complete" if complete else "unfinished"
        return {
            "path": self.path,
            "state": "running" if writer else state,
            "finished": finished,
            "requested": requested,
            "stopped_early": bool(complete and progress.get("stopped_early")),
            "holder": writer,
            "updated": progress.get("updated", record["created"]),
            "rate": rate,
            "seconds_left": progress.get("seconds_left", (requested - finished) / rate) if writer and rate else None,
            "description": record["description"],
            "has_observations": bool(record["workflow"].get("observations")),
            "warnings": record.get("warnings", []),
            "seed": record["workflow"]["seed"],
            **({"design": design} if design else {}),
            "sampler": record["sampler"],
            "covariance_error": max(level["covariance_error"] for level in record["levels"]),
            "levels": [level | result for level, result in zip(record["levels"], results, strict=False)],
            **({"times": _times(record, progress, bool(complete))} if "times" in record["workflow"] else {}),
            **({"tiles": progress["tiles"]} if "tiles" in progress else {}),
            **summary,
        }

    def _level(self, level: object) -> int:
        count = len(self.record["levels"])
        if isinstance(level, bool) or level not in range(count):
            levels = "only level 0" if count == 1 else f"levels 0 to {count - 1}"
            raise InputError(f"is {shown(level)}, but the run has {levels}.", "level")
        return range(count).index(level)  # type: ignore[arg-type]

    def fields(self, level: int = 0) -> "xr.Dataset":
        """The finished realizations, read lazily. A missing or damaged chunk raises `RunError` when it is read.

        Parameters
        ----------
        level : int, default 0
            The level of refinement.

        Returns
        -------
        xarray.Dataset
            With the variable ``field(realization, z, y, x)``, or with one such array for each of several variables.

        Examples
        --------
        >>> import ensemble as en
        >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=range(5)))
        >>> run = en.Ensemble(field, 10, seed=1).run("site", report=False)
        >>> run.fields().field.shape
        (10, 5)
        """
        level = self._level(level)
        if not self.record["workflow"]["fields"]:
            raise InputError(f"{self.path} was run with fields = false, and has the statistics alone.")
        stored = self._progress().get("stored", ())
        return self._series(f"fields/level{level}.zarr", stored[level] if level < len(stored) else 0)

    def outputs(self) -> "xr.Dataset":
        """What the model returned for each finished realization, read lazily.

        Returns
        -------
        xarray.Dataset
            A variable for each key of the model's dict, or else the one variable "output".

        Examples
        --------
        >>> import ensemble as en
        >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=range(5)))
        >>> run = en.Ensemble(field, 10, seed=1).run("peaks", model=lambda k: {"peak": k.values.max()}, report=False)
        >>> run.outputs().peak.shape
        (10,)
        """
        path = f"model/level{len(self.record['levels']) - 1}.zarr"
        self._require("model")
        return self._series(path, self._progress().get("outputs", {}).get(path, 0))

    def _progress(self) -> dict[str, Any]:
        has_begun = self._directory.count_in_statistics()  # read first, because a launch writes it after progress.json
        progress = self._directory.progress()
        if has_begun and not progress:
            raise RunError(
                f"{self.path}/{PROGRESS} is missing or damaged, so what is finished is not known. "
                "Copy the whole run, or repair it with: ensemble verify --repair"
            )
        return progress

    def _statistics(self, name: str, variable: str | None = None) -> "xr.Dataset":
        from ensemble.runs.reading import statistics_dataset

        return statistics_dataset(self._directory, name, variable)

    def _series(self, path: str, count: int) -> "xr.Dataset":
        from ensemble.runs.reading import series_dataset

        return series_dataset(self._directory, path, count)

    def statistics(self, level: int = 0, *, variable: str | None = None) -> "xr.Dataset":
        """The statistics of the fields, as of the last checkpoint.

        Parameters
        ----------
        level : int, default 0
            The level of refinement.
        variable : str, optional
            One of several variables. By default, all.

        Returns
        -------
        xarray.Dataset
            As from `Ensemble.statistics`.

        Examples
        --------
        >>> import ensemble as en
        >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=range(5)))
        >>> run = en.Ensemble(field, 10, seed=1).run("site", report=False)
        >>> run.statistics()["variance"].shape
        (5,)
        """
        return self._statistics(f"level{self._level(level)}", variable)

    def sample_covariance(
        self, level: int = 0, *, variable: str | None = None, taper: Any = None, weights: Any = None
    ) -> "SampleCovariance":
        """The sample covariance between all nodes, as a lazy object. It reads the finished fields, or makes them again.

        Parameters
        ----------
        level : int, default 0
            The level of refinement.
        variable : str, optional
            One of several variables. By default, all are taken together.
        taper : Covariance or float, optional
            A correlation that multiplies each covariance, or the range of `Wendland`'s.
        weights : "area", DataArray, or a list of them, optional
            Those along the nodes count in EOFs and norms, and may be a dict by variable. Those along `realization`
            weigh the realizations in all results.

        Returns
        -------
        SampleCovariance
            With the methods ``at``, ``cross``, ``eofs`` and ``convergence``, the product ``@``, and an ``operator``.

        Examples
        --------
        >>> import ensemble as en
        >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=range(5)))
        >>> en.Ensemble(field, 10, seed=1).run("site", report=False).sample_covariance().eofs(2).eof.shape
        (2, 5)
        """
        from ensemble.api.sample_covariance_sources import of_run

        level = self._level(level)
        fields = self.fields(level) if self.record["workflow"]["fields"] else None
        return of_run(self._directory, level, self.realizations, fields, variable, taper, weights)

    def level_convergence(self) -> "xr.Dataset":
        """How much each refinement changes the realizations.

        Returns
        -------
        xarray.Dataset
            As from `Ensemble.level_convergence`.

        Examples
        --------
        >>> import ensemble as en
        >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=range(5)))
        >>> run = en.Ensemble(field, 10, seed=1).refine().run("refined", report=False)
        >>> "level" in run.level_convergence().dims
        True
        """
        self._require("levels")
        return self._statistics("levels")

    def model_statistics(self) -> "xr.Dataset":
        """The statistics of the model's outputs.

        Returns
        -------
        xarray.Dataset
            ``NAME_mean``, ``NAME_variance`` and ``NAME_stderr`` of each output, and its running mean.

        Examples
        --------
        >>> import ensemble as en
        >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=range(5)))
        >>> run = en.Ensemble(field, 10, seed=1).run("peaks", model=lambda k: {"peak": k.values.max()}, report=False)
        >>> run.model_statistics().peak_mean.item() > 0
        True
        """
        self._require("model")
        return self._statistics("model")

    def failures(self) -> "xr.Dataset":
        """The calls of the model that have failed under ``on_failure="record"``.

        Returns
        -------
        xarray.Dataset
            The `realization`, `level` and `reason` of each. `part` is "model", or else the call's estimator.

        Examples
        --------
        >>> import ensemble as en
        >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=range(5)))
        >>> options = {"model": lambda k: 1 / int(k.realization), "on_failure": "record", "report": False}
        >>> en.Ensemble(field, 10, seed=1).run("some", workers=1, **options).failures().realization.values
        array([0])
        """
        from ensemble.models.failures import failure_table
        from ensemble.reductions.labelling import dataset

        self._require("model")
        has_any = "failures" in self.status() or self._directory.folder.names("statistics/failures.zarr")
        return self._statistics("failures") if has_any else dataset(failure_table({}))

    def estimate(self, name: str) -> "xr.Dataset":
        """The results of one of the run's estimators.

        Parameters
        ----------
        name : str
            That of its table in the workflow file, such as "multilevel".

        Returns
        -------
        xarray.Dataset

        Examples
        --------
        >>> import ensemble as en
        >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=range(5)))
        >>> options = {"model": lambda k: k.values.mean(), "multilevel": {"rmse": 0.2}, "report": False}
        >>> en.Ensemble(field, 10, seed=1).run("estimate", **options).estimate("multilevel").attrs["rmse_asked"]
        0.2
        """
        if not isinstance(name, str) or name not in ESTIMATORS:
            raise InputError(f"is {shown(name)}, which is no estimator. {suggest(str(name), ESTIMATORS)}", "name")
        self._require(name)
        return self._statistics(name)

    def multilevel(self) -> "xr.Dataset":
        """The multilevel Monte Carlo estimate of the model's mean.

        Returns
        -------
        xarray.Dataset
            As from `Ensemble.multilevel`.

        Examples
        --------
        >>> import ensemble as en
        >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=range(5)))
        >>> options = {"model": lambda k: k.values.mean(), "multilevel": {"rmse": 0.2}, "report": False}
        >>> en.Ensemble(field, 10, seed=1).run("estimate", **options).multilevel().attrs["rmse_asked"]
        0.2
        """
        return self.estimate("multilevel")

    def probability(self) -> "xr.Dataset":
        """The estimate of the probability of failure, with some failing fields once it is finished.

        Returns
        -------
        xarray.Dataset
            As from `Ensemble.probability`.

        Examples
        --------
        >>> import ensemble as en
        >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=range(5)))
        >>> options = {"model": lambda k: k.values.mean(), "probability": {"above": 1.0}, "report": False}
        >>> en.Ensemble(field, 10, seed=1).run("tail", **options).probability().failing_field.shape
        (6, 5)
        """
        return self.estimate("probability")

    def modes(self) -> "xr.Dataset":
        """The terms of the Karhunen-Loève expansion, if that was the method.

        Returns
        -------
        xarray.Dataset
            Every `eigenvalue`, and the `eigenfunction` of the first six terms.

        Examples
        --------
        >>> import ensemble as en
        >>> method = en.methods.KarhunenLoeve(terms=3)
        >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=range(9)), method=method)
        >>> en.Ensemble(field, 10, seed=1).run("expansion", report=False).modes().eigenvalue.shape
        (3,)
        """
        if self.record["sampler"]["method"] != "karhunen-loeve":
            raise InputError(f"{self.path} was not run with the method karhunen-loeve, so it has no modes.")
        return self._statistics("modes")

    def _require(self, key: str) -> None:
        if not self.record["workflow"].get(key):
            raise InputError(f"{self.path} was last run without {key}. Add that, and run it again.")

    def report(self) -> str:
        """Write report.html, with the run's figures and tables, into the run directory.

        Returns
        -------
        str
            The report's path or URL.

        Examples
        --------
        >>> import ensemble as en
        >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=range(5)))
        >>> run = en.Ensemble(field, 10, seed=1).run("site", report=False)
        >>> run.report()
        'site/report.html'
        """
        from ensemble.plotting.report import report_html

        self._directory.folder.write("report.html", report_html(self._directory).encode())
        return f"{self.path}/report.html"

    def _repr_html_(self) -> str:
        from ensemble.api.notebook import run_html

        return run_html(self.record, self.status())

    def __repr__(self) -> str:
        return next(sentences(self.status()))


def _times(record: dict[str, Any], progress: dict[str, Any], is_complete: bool) -> dict[str, Any]:
    """`last` is the latest time that is finished, and `until` the latest that is asked for."""
    asked = record["workflow"]["times"]
    done = {"finished": asked["count"], "last": asked["last"]} if is_complete else {"finished": 0, "last": None}
    begun = {"pass": progress["pass"]} if "pass" in progress else {}
    span = {"requested": asked["count"], "first": asked["first"], "until": asked["last"]}
    return span | done | dict(progress.get("times", {})) | begun


def open_run(path: Any) -> Run:
    """Open a run directory to read its results, also while it is being written.

    Parameters
    ----------
    path : str or Path
        A folder, or a URL such as "s3://bucket/run".

    Returns
    -------
    Run

    Examples
    --------
    >>> import ensemble as en
    >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=range(5)))
    >>> run = en.Ensemble(field, 10, seed=1).run("site", report=False)
    >>> en.open_run("site").fields().field.shape
    (10, 5)
    """
    return Run(RunDirectory(folder_at(path, "path")))


def directory_of(run: Run) -> RunDirectory:
    """What lies behind a run. It is a function, so that users see no such attribute."""
    return run._directory
