"""Reading the directory of a sweep."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from ensemble.api.run import Run
from ensemble.core.errors import InputError, RunError
from ensemble.runs.sweeps.cases import Axis, Case, case_with, cases_of, described
from ensemble.runs.sweeps.outcomes import Setback, none_succeeded, warn_of
from ensemble.runs.sweeps.summary import headline
from ensemble.storage.lease import holder
from ensemble.storage.remote import folder_at
from ensemble.storage.sweep_directory import SweepDirectory

if TYPE_CHECKING:
    import xarray as xr

    from ensemble.runs.sweeps.datasets import OfCase


class SweepRun:
    """The results of a sweep, finished or still being written. `open_sweep` and `Sweep.run` return one.

    It has the cases of the latest launch. Its Datasets are laid out as that of `Sweep.statistics` is.

    Examples
    --------
    >>> import ensemble as en
    >>> def make(length):
    ...     return en.Ensemble(en.RandomField(en.Exponential(length=length), en.Grid(x=range(5))), 10, seed=1)
    >>> en.sweep(make, length=[1, 2]).run("lengths", report=False)
    lengths: a sweep of 2 cases, complete.
    """

    def __init__(self, directory: SweepDirectory) -> None:
        self._directory = directory
        directory.record()

    @property
    def path(self) -> str:
        """The sweep's folder or URL."""
        return self._directory.folder.location

    def status(self) -> dict[str, Any]:
        """The progress and the main results.

        Returns
        -------
        dict
            What ``ensemble status --json`` prints. Each of its "cases" has its "values", "path", "state" and "reason",
            and under "run" the status of its run. The sweep's own "state" is "complete" only if every case's is, and
            otherwise the first that applies of "running", "unfinished", "failed" and "refused".

        Examples
        --------
        >>> import ensemble as en
        >>> def make(length):
        ...     return en.Ensemble(en.RandomField(en.Exponential(length=length), en.Grid(x=range(5))), 10, seed=1)
        >>> [case["state"] for case in en.sweep(make, length=[1, -1]).run("some", report=False).status()["cases"]]
        ['complete', 'refused']
        """
        return self._survey()[1]

    def _survey(self) -> tuple[list[Case], dict[str, Any]]:
        """The cases and the status, from one reading of the record."""
        record = self._directory.record()
        writer = holder(self._directory.folder)
        cases = cases_of([Axis.recorded(axis) for axis in record["axes"]])
        entries = [self._status_of(case, record) for case in cases]
        states = {entry["state"] for entry in entries}
        if not record["is_over"] or states & {"waiting", "running"}:
            states.add("unfinished")
        state = next((state for state in ("unfinished", "failed", "refused") if state in states), "complete")
        return cases, {"path": self.path, "state": "running" if writer else state, "holder": writer, "cases": entries}

    def _status_of(self, case: Case, record: dict[str, Any]) -> dict[str, Any]:
        directory = self._directory.case(case.name)
        entry = {"values": case.json_labels, "path": directory.folder.location, "state": "waiting", "reason": None}
        entry |= {"seconds_each": record["seconds_each"].get(case.name), "run": None}
        setback = record["setbacks"].get(case.name, {})
        # The run of a refused case may hold another problem than the others do.
        if setback.get("state") != "refused" and directory.folder.read("run.json") is not None:
            try:
                run = Run(directory).status()
            except InputError as error:
                return entry | {"state": "failed", "reason": str(error)}
            if not record["is_over"] and record["counts"].get(case.name, 0) > run["requested"]:  # its turn is to come
                run |= {"state": "unfinished", "requested": record["counts"][case.name]}
            entry |= {"state": run["state"], "run": run}
        return entry | dict(setback)

    def case(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Run:
        """The run of one case.

        Parameters
        ----------
        values : dict, optional
            For keys with dots, as in ``{"covariance.length": 0.1}``.
        **named
            A value for each swept name, or its label in the Dataset.

        Returns
        -------
        Run

        Examples
        --------
        >>> import ensemble as en
        >>> def make(length):
        ...     return en.Ensemble(en.RandomField(en.Exponential(length=length), en.Grid(x=range(5))), 10, seed=1)
        >>> en.sweep(make, length=[1, 2]).run("lengths", report=False).case(length=2).fields().field.shape
        (10, 5)
        """
        record = self._directory.record()
        case = case_with([Axis.recorded(axis) for axis in record["axes"]], values, named)
        entry = self._status_of(case, record)
        if entry["run"]:
            return Run(self._directory.case(case.name))
        if entry["reason"]:
            raise InputError(Setback(entry["state"], entry["reason"]).sentence(case))
        raise RunError(f"The case {case} has not begun yet. Run the sweep to its end.")

    def _dataset(self, read: Callable[[Run], "OfCase"]) -> "xr.Dataset":
        """A case that lacks what is asked for has NaN, and the reason."""
        from ensemble.runs.sweeps.datasets import sweep_dataset

        cases, status = self._survey()
        results = {}
        states = {}
        errors: list[tuple[Case, Exception]] = []
        for case, entry in zip(cases, status["cases"], strict=True):
            states[case.name] = entry["state"], entry["reason"] or ""
            if entry["run"] and entry["run"]["finished"]:
                try:
                    results[case.name] = read(Run(self._directory.case(case.name)))
                except InputError as error:
                    errors.append((case, error))
                    states[case.name] = entry["state"], str(error)
        if not results:
            raise errors[0][1] if errors else RunError(f"{self.path}: no case has results yet.")
        return sweep_dataset(cases, results, states)

    def statistics(self, level: int | str | None = None, *, variable: str | None = None) -> "xr.Dataset":
        """The statistics of all cases, as of their last checkpoints.

        Parameters
        ----------
        level : int or "all", optional
            The level of refinement. By default each case's finest. "all" adds the dimension `level`.
        variable : str, optional
            One of several variables. By default, all.

        Returns
        -------
        xarray.Dataset

        Examples
        --------
        >>> import ensemble as en
        >>> def make(length):
        ...     return en.Ensemble(en.RandomField(en.Exponential(length=length), en.Grid(x=range(5))), 10, seed=1)
        >>> en.sweep(make, length=[1, 2]).run("lengths", report=False).statistics()["variance"].dims
        ('length', 'x')
        """
        from ensemble.runs.sweeps.datasets import at_levels, level_choice

        choice = level_choice(level)

        def read(run: Run) -> "OfCase":
            finest = len(run.record["levels"]) - 1
            return at_levels(lambda number: run.statistics(number, variable=variable), finest, choice)

        return self._dataset(read)

    def level_convergence(self) -> "xr.Dataset":
        """How much each refinement changes the realizations of each case, with the fitted `rate`.

        Returns
        -------
        xarray.Dataset

        Examples
        --------
        >>> import ensemble as en
        >>> def make(nu):
        ...     return en.Ensemble(en.RandomField(en.Matern(nu=nu, length=2), en.Grid(x=range(5))), 10).refine(2)
        >>> en.sweep(make, nu=[0.5, 1.5]).run("refined", report=False).level_convergence().rate.dims
        ('nu',)
        """
        return self._dataset(Run.level_convergence)

    def outputs(self) -> "xr.Dataset":
        """What the model returned for each realization of each case, read into memory.

        Returns
        -------
        xarray.Dataset

        Examples
        --------
        >>> import ensemble as en
        >>> def make(length):
        ...     return en.Ensemble(en.RandomField(en.Exponential(length=length), en.Grid(x=range(5))), 10, seed=1)
        >>> peaks = en.sweep(make, length=[1, 2]).run("peaks", model=lambda k: k.values.max(), report=False)
        >>> peaks.outputs().output.dims
        ('length', 'realization')
        """
        return self._dataset(Run.outputs)

    def model_statistics(self) -> "xr.Dataset":
        """The statistics of the model's outputs in each case.

        Returns
        -------
        xarray.Dataset

        Examples
        --------
        >>> import ensemble as en
        >>> def make(length):
        ...     return en.Ensemble(en.RandomField(en.Exponential(length=length), en.Grid(x=range(5))), 10, seed=1)
        >>> peaks = en.sweep(make, length=[1, 2]).run("peaks", model=lambda k: k.values.max(), report=False)
        >>> peaks.model_statistics().output_mean.dims
        ('length',)
        """
        return self._dataset(Run.model_statistics)

    def estimate(self, name: str) -> "xr.Dataset":
        """The results of one estimator in each case.

        Parameters
        ----------
        name : str
            That of its table in the workflow file, such as "multilevel" or "probability".

        Returns
        -------
        xarray.Dataset

        Examples
        --------
        >>> import ensemble as en
        >>> def make(length):
        ...     return en.Ensemble(en.RandomField(en.Exponential(length=length), en.Grid(x=range(5))), 10, seed=1)
        >>> options = {"model": lambda k: k.values.mean(), "multilevel": {"rmse": 0.2}, "report": False}
        >>> en.sweep(make, length=[1, 2]).run("means", **options).estimate("multilevel").estimate.dims
        ('length',)
        """
        return self._dataset(lambda run: run.estimate(name))

    def report(self) -> str:
        """Write report.html, which compares the cases, into the sweep's directory.

        Returns
        -------
        str
            The report's path or URL.

        Examples
        --------
        >>> import ensemble as en
        >>> def make(length):
        ...     return en.Ensemble(en.RandomField(en.Exponential(length=length), en.Grid(x=range(5))), 10, seed=1)
        >>> en.sweep(make, length=[1, 2]).run("lengths", report=False).report()
        'lengths/report.html'
        """
        from ensemble.plotting.report import sweep_report_html

        self._directory.folder.write("report.html", sweep_report_html(self._directory, *self._survey()).encode())
        return f"{self.path}/report.html"

    def _repr_html_(self) -> str:
        from ensemble.api.notebook import card

        status = self.status()
        rows = [(described(case["values"]), case["reason"] or case["state"]) for case in status["cases"]]
        return card(headline(status), rows)

    def __repr__(self) -> str:
        return headline(self.status())


def open_sweep(path: Any) -> SweepRun:
    """Open the directory of a sweep to read its results, also while it is being written.

    Parameters
    ----------
    path : str or Path
        A folder, or a URL such as "s3://bucket/sweep".

    Returns
    -------
    SweepRun

    Examples
    --------
    >>> import ensemble as en
    >>> def make(length):
    ...     return en.Ensemble(en.RandomField(en.Exponential(length=length), en.Grid(x=range(5))), 10, seed=1)
    >>> written = en.sweep(make, length=[1, 2]).run("lengths", report=False)
    >>> en.open_sweep("lengths").statistics().sizes["length"]
    2
    """
    return SweepRun(SweepDirectory(folder_at(path, "path")))


def tell_of_setbacks(sweep: SweepRun) -> None:
    """Warn of the cases that are refused or have failed, or raise if there are no others."""
    cases, status = sweep._survey()
    entries = zip(cases, status["cases"], strict=True)
    setbacks = [(case, Setback(entry["state"], entry["reason"])) for case, entry in entries if entry["reason"]]
    if len(setbacks) == len(cases):
        raise none_succeeded([(case, setback.error()) for case, setback in setbacks])
    warn_of(setbacks)
