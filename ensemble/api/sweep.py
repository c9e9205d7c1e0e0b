"""A sweep: an ensemble for each combination of the arguments of a function."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import xarray as xr

from ensemble.api.ensemble import Ensemble
from ensemble.api.sweep_run import SweepRun, tell_of_setbacks
from ensemble.core.durations import seconds
from ensemble.core.errors import InputError, shown, within
from ensemble.core.parameters import checked, whole
from ensemble.core.progress import activity, as_steps, counting
from ensemble.core.user_code import failure, function_name, user_function
from ensemble.core.wording import counted, listed
from ensemble.execution.interrupt import Interrupt
from ensemble.execution.side_by_side import side_by_side
from ensemble.reductions.options import StatisticsOptions
from ensemble.runs.request import fixed_until
from ensemble.runs.sweeps.cases import Axis, Case, case_with, cases_of
from ensemble.runs.sweeps.datasets import OfCase, at_levels, level_choice, sweep_dataset
from ensemble.runs.sweeps.launch import SweepLaunch, SweepRequest
from ensemble.runs.sweeps.outcomes import CASE_ERRORS, none_succeeded, setback_of, warn_of
from ensemble.runs.sweeps.size import useful_slots
from ensemble.storage.remote import folder_at
from ensemble.storage.sweep_directory import SweepDirectory


class Sweep:
    """The cases that `sweep` returns. Nothing is made until it is asked for.

    Work runs on the active `distributed.Client` if there is one, and otherwise on threads.
    Small cases run side by side.

    Examples
    --------
    >>> import ensemble as en
    >>> def make(length):
    ...     return en.Ensemble(en.RandomField(en.Exponential(length=length), en.Grid(x=range(5))), 10, seed=1)
    >>> len(en.sweep(make, length=[1, 2, 4]))
    3
    """

    def __init__(self, make: Callable[..., Ensemble], axes: list[Axis]) -> None:
        self._make = make
        self._axes = axes
        self._cases = cases_of(axes)

    def __len__(self) -> int:
        return len(self._cases)

    def _ensemble(self, case: Case) -> Ensemble:
        try:
            members = self._make(**case.values)
        except CASE_ERRORS:
            raise
        except Exception as error:
            raise InputError(f"raises {failure(error)}.", function_name(self._make)) from error
        if not isinstance(members, Ensemble):
            problem = f"returns {shown(members)}. Make it return an Ensemble(field, realizations)."
            raise InputError(problem, function_name(self._make))
        return members

    def case(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Ensemble:
        """The ensemble of one case.

        Parameters
        ----------
        values : dict, optional
            The same as `named`.
        **named
            A value for each swept name, or its label in the Dataset.

        Returns
        -------
        Ensemble

        Examples
        --------
        >>> import ensemble as en
        >>> def make(length):
        ...     return en.Ensemble(en.RandomField(en.Exponential(length=length), en.Grid(x=range(5))), 10, seed=1)
        >>> en.sweep(make, length=[1, 2]).case(length=2)[0].shape
        (5,)
        """
        return self._ensemble(case_with(self._axes, values, named))

    def _dataset(self, compute: Callable[[Ensemble], OfCase]) -> xr.Dataset:
        results: dict[str, OfCase] = {}
        errors: dict[str, Exception] = {}

        def work(case: Case, members: Ensemble) -> None:
            try:
                results[case.name] = compute(members)
            except CASE_ERRORS as error:
                errors[case.name] = error.with_traceback(None)

        with activity("Sweep"), as_steps(), side_by_side(None, None, Interrupt()) as pieces:
            for number, case in enumerate(self._cases, 1):
                with counting(f"case {number:,} of {len(self):,}"):
                    try:
                        members = self._ensemble(case)
                    except CASE_ERRORS as error:
                        errors[case.name] = error.with_traceback(None)
                        continue
                    pieces.start(partial(work, case, members), useful_slots(members._definition, len(members)))
                    del members  # its sampler may be large
        in_order = [(case, errors[case.name]) for case in self._cases if case.name in errors]
        if not results:
            raise none_succeeded(in_order)
        setbacks = [(case, setback_of(error)) for case, error in in_order]
        warn_of(setbacks)
        states: dict[str, tuple[str, str]] = dict.fromkeys(results, ("complete", ""))
        return sweep_dataset(self._cases, results, states | {case.name: setback for case, setback in setbacks})

    def statistics(self, level: int | str | None = None, *, variable: str | None = None, **options: Any) -> xr.Dataset:
        """Compute the statistics of every case, as one Dataset with a dimension for each swept name.

        Parameters
        ----------
        level : int or "all", optional
            The level of refinement. By default each case's finest. "all" adds the dimension `level`.
        variable : str, optional
            One of several variables. By default, all.
        **options
            As for `Ensemble.statistics`.

        Returns
        -------
        xarray.Dataset
            The variables of `Ensemble.statistics`, and for each case its `realizations`, `sampler`, `covariance_error`,
            `verdict`, `p_value` and fitted `convergence_rate`. A refused case has NaN, and `state` and `reason` say so.
            Where the cases' nodes or lags differ, it has all of them, and NaN where a case has none.
            Select a method with ``sel({"method": "arma"})``, because `sel` has an argument of that name itself.

        Examples
        --------
        >>> import ensemble as en
        >>> def make(length):
        ...     return en.Ensemble(en.RandomField(en.Exponential(length=length), en.Grid(x=range(5))), 10, seed=1)
        >>> en.sweep(make, length=[1, 2]).statistics().convergence_error.dims
        ('length', 'samples')
        """
        choice = level_choice(level)
        with within("statistics"):  # before any case is set up
            StatisticsOptions(**options)

        def compute(members: Ensemble) -> OfCase:
            return at_levels(partial(members.statistics, variable=variable, **options), members.level, choice)

        return self._dataset(compute)

    def level_convergence(self) -> xr.Dataset:
        """Compute how much each refinement changes the realizations of each case, with the fitted `rate`.

        Returns
        -------
        xarray.Dataset

        Examples
        --------
        >>> import ensemble as en
        >>> def make(nu):
        ...     return en.Ensemble(en.RandomField(en.Matern(nu=nu, length=2), en.Grid(x=range(5))), 10).refine(2)
        >>> en.sweep(make, nu=[0.5, 1.5]).level_convergence().level_difference.dims
        ('nu', 'level')
        """
        return self._dataset(Ensemble.level_convergence)

    def run(self, path: Any, *, workers: int | None = None, time_limit: Any = None, **options: Any) -> SweepRun:
        """Write a run directory for each case and a report that compares them, or resume or extend those that exist.

        A case that is refused or fails gives a warning, and the others go on. It is an error only if all do.

        Parameters
        ----------
        path : str or Path
            A folder, or a URL such as "s3://bucket/sweep".
        workers : int, optional
            The number of threads for all cases together. By default, one for each core.
        time_limit : float or str, optional
            Seconds, or a time such as "15m", for the whole sweep. Call again to resume.
        **options
            As for `Ensemble.run`. They hold for every case.

        Returns
        -------
        SweepRun

        Examples
        --------
        >>> import ensemble as en
        >>> def make(length):
        ...     return en.Ensemble(en.RandomField(en.Exponential(length=length), en.Grid(x=range(5))), 10, seed=1)
        >>> en.sweep(make, length=[1, 2]).run("lengths", report=False)
        lengths: a sweep of 2 cases, complete.
        """
        interrupt = Interrupt(None if time_limit is None else checked("time_limit", seconds, time_limit))
        workers = None if workers is None else checked("workers", whole(1, 4096), workers)
        directory = SweepDirectory(folder_at(path, "path"))
        options["until"] = fixed_until(options.get("until"))
        request = SweepRequest(
            self._cases, lambda case: self._ensemble(case)._request(workers, **options), workers=workers
        )
        launched = SweepLaunch(directory, request, interrupt)
        launched.run()
        results = SweepRun(directory)
        tell_of_setbacks(results)
        if launched.is_report_due:
            results.report()
        return results

    def __repr__(self) -> str:
        axes = listed(f"{counted(len(axis.tokens), 'value')} of {axis.name}" for axis in self._axes)
        return f"Sweep of {counted(len(self), 'case')}: {axes}"


def sweep(make: Callable[..., Ensemble], /, **values: Any) -> Sweep:
    """An ensemble for each combination of some values, whose results make one Dataset.

    Parameters
    ----------
    make : function
        Takes one value for each name, as keywords, and returns an `Ensemble`. Give that a seed, and all cases have the
        same noise as far as their samplers allow.
    **values
        For each name, a list. Numbers and text label themselves, and tuples, dicts and objects get a text. To choose
        the labels, give a dict, as in ``model={"rough": en.Exponential(length=1), "smooth": en.Gaussian(length=1)}``.

    Returns
    -------
    Sweep

    Examples
    --------
    >>> import ensemble as en
    >>> def make(length, method):
    ...     field = en.RandomField(en.Exponential(length=length), en.Grid(x=range(5)), method=method)
    ...     return en.Ensemble(field, 10, seed=1)
    >>> cases = en.sweep(make, length=[1, 2, 4], method=["circulant", "arma"])
    >>> cases
    Sweep of 6 cases: 3 values of length and 2 values of method
    >>> cases.statistics().covariance.dims
    ('length', 'method', 'direction', 'lag')
    """
    function = checked("make", user_function, make)
    if not values:
        raise InputError("has nothing to sweep. Give a list for some argument, as in length=[0.1, 0.3].", "sweep")
    _check_arguments(function, values)
    return Sweep(function, [Axis.of(name, given) for name, given in values.items()])


def _check_arguments(function: Callable[..., Any], values: dict[str, Any]) -> None:
    try:
        signature = inspect.signature(function)
    except ValueError:  # a compiled function may have none
        return
    try:
        signature.bind_partial(**values)  # first, so that a misspelt name is the one that is reported
        signature.bind(**values)
    except TypeError as error:
        way_out = "Sweep its arguments by their names, and give the others defaults."
        raise InputError(f"cannot take {listed(values)}: {error}. {way_out}", function_name(function)) from None
