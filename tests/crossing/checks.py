"""Hold what the package makes of a problem to the dense answer."""

import tempfile
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import special
from support.laws_in_time import exact_law, noise_size

import ensemble as en
from crossing import dense
from crossing.refusals import following_advice, is_announced
from crossing.unit_noise import SEED, unit_noise
from crossing.variables import Mean, Transform

# Allowed beside the stated error, as a share of the variance. Map coordinates leave lags only ten digits.
ROUNDING = 2e-8
# Pushing unit noise through costs the square of its size. Beyond this, the sample alone is the check.
MOST_NOISE = 6000
# In time, so it is if the unit fields have more values than this.
MOST_VALUES = 2**23
# The realizations of a sample: fewer if the exact check is made too.
FEW = 128
MANY = 1024
# A sample's moment leaves its bound with a probability of about exp(−SURPRISE), and a long search compares 10⁸.
SURPRISE = 22
LEAST_P_VALUE = 1e-6


class WrongError(AssertionError):
    """The package's answer is not the dense one."""


def check(problem, code=None):
    """Returns how the problem was judged: "exact", "sampled" or "refused". `code` stands in for the problem's own."""
    try:
        field, members = build(code or problem.code())
    except en.InputError as error:
        if not is_announced(problem, error):
            raise
        advised = following_advice(problem, error)
        if advised:
            check(advised)
        return "refused"
    answer = dense.solve(problem)
    check_nodes(problem, members)
    if all(variable.transform.inverse for variable in problem.variables):
        outcome = check_law(problem, field, members, answer)
    else:
        outcome = check_through_twin(problem, members, answer)
    (check_last_time if problem.time_code else check_coarse_values)(problem, field, members)
    check_like(members)
    check_cross_validation(problem, field)
    statistics = members.statistics(**statistics_options(problem, answer))
    check_statistics(problem, members, statistics, answer)
    check_cross_targets(problem, members, statistics, answer)
    check_sample_covariance(problem, members, answer)
    if problem.is_run:
        check_run(problem, members, statistics, answer)
    return outcome


def check_like(members):
    """A template with its dimensions and its nodes reversed gets the same values at the same places."""
    fields = members.to_xarray()
    template = fields.isel(dict.fromkeys(members.grid.dims, slice(None, None, -1))).transpose()
    (name, *others) = template.data_vars
    alike = members.like(template)
    alike = alike[name] if others else alike
    assert alike.dims == template[name].dims
    expected = template[name].isel(realization=0).values
    # Points at one place may differ by rounding, and the first stands for all.
    np.testing.assert_allclose(alike.isel(realization=0), expected, rtol=0, atol=1e-5 * np.nanmax(np.abs(expected)))


def build(code):
    names = {}
    exec(code, names)
    return names["field"], names["members"]


def require_close(what, actual, wanted, allowed):
    actual, wanted, allowed = np.broadcast_arrays(actual, wanted, allowed)
    excess = np.nan_to_num(np.abs(actual - wanted) / np.maximum(allowed, 1e-300), nan=np.inf)
    if (excess > 1).any():
        at = np.unravel_index(excess.argmax(), excess.shape)
        raise WrongError(
            f"{what} is {actual[at]:.10g} for {wanted[at]:.10g} at {list(map(int, at))}: "
            f"{excess[at]:.3g} times the {allowed[at]:.2g} that is allowed"
        )


def values_of(problem, fields):
    """With the axes realization, variable and node."""
    arrays = [fields[item.name] if isinstance(fields, xr.Dataset) else fields for item in problem.variables]
    return np.stack([array.values.reshape(len(array), -1) for array in arrays], axis=1)


def gaussian_rows(problem, fields, answer):
    values = values_of(problem, fields)[:, :, answer.nodes]
    pairs = enumerate(zip(problem.variables, problem.deviations, strict=True))
    return np.hstack([variable.transform.inverse(values[:, at], deviation) for at, (variable, deviation) in pairs])


def ensemble_like(problem, field, count, seed, design="random"):
    members = en.Ensemble(field, count, seed=seed, design=design)
    return members.refine(problem.levels, window=problem.window) if problem.levels else members


def check_nodes(problem, members):
    site = problem.finest
    fields = members[:2]
    labels = xr.broadcast(*(fields[name] for name in getattr(site, "labels", site.names)[::-1]))[::-1]
    for axis, label in enumerate(labels):
        require_close(label.name, label.values.ravel(), site.nodes[:, axis], 1e-8 * site.extent[axis])
    if (np.isfinite(values_of(problem, fields)) != site.exists).any():
        raise WrongError("the values are not finite at just the nodes that exist")


def allowed_errors(members, answer):
    """Of the mean and of the covariance."""
    error = members.covariance_error + ROUNDING
    of_mean = answer.reach * (error * answer.misfit + ROUNDING)
    return of_mean, error * np.outer(answer.reach, answer.reach)


def has_level(problem):
    """Without observations, a field with a power variogram has only differences."""
    return "power" not in problem.traits or any(variable.readings for variable in problem.variables)


def check_law(problem, field, members, answer):
    is_bound = problem.tolerance and problem.method != "spectral" and not problem.options
    # The manual lets kriging magnify an error past the tolerance, with a note that says so.
    if is_bound and "magnifies" not in members.to_xarray().attrs.get("covariance_error_note", ""):
        require_close("the stated error", members.covariance_error, 0, problem.tolerance)
    of_mean, of_covariance = allowed_errors(members, answer)
    contrasts = np.eye(len(answer.mean))
    if not has_level(problem):
        contrasts -= 1 / len(contrasts)
        of_covariance = 4 * of_covariance
    covariance = contrasts @ answer.covariance @ contrasts.T

    is_exact = False
    if problem.time_code:
        is_exact = problem.method != "tiled" and not problem.has_interval and is_small(problem, members)
        if is_exact:
            rows = (answer.nodes + len(problem.finest.nodes) * np.arange(len(problem.variables))[:, None]).ravel()
            mean, drawn = exact_law(members, rows)
            require_close("the mean", mean, answer.mean, of_mean)
            require_close("the covariance", contrasts @ drawn @ contrasts.T, covariance, of_covariance)
    elif problem.method != "random-phase" and not problem.has_interval:
        with unit_noise() as noise:
            probe = ensemble_like(problem, field, MOST_NOISE + 1, SEED)
            mean = gaussian_rows(problem, probe[:1], answer)[0]
            require_close("the mean", mean, answer.mean, of_mean)
            count = noise.number_values()
            is_exact = count <= MOST_NOISE
            if is_exact:
                columns = (gaussian_rows(problem, probe[1 : count + 1], answer) - mean) @ contrasts.T
                require_close("the covariance", columns.T @ columns, covariance, of_covariance)

    # Real noise shows what unit noise cannot: a design, and realizations that share their noise.
    sample = members if is_exact else ensemble_like(problem, field, MANY, problem.seed, problem.design)
    rows = (gaussian_rows(problem, sample[:], answer) - answer.mean) @ contrasts.T
    spread = np.sqrt(np.abs(covariance.diagonal()) + of_covariance.diagonal()) + of_mean
    # Bernstein's bounds, for means of normal values and of their products. A cut normal law has heavier tails.
    share = SURPRISE / len(rows) * (3 if problem.has_interval else 1)
    require_close("the sample's mean", rows.mean(axis=0), 0, of_mean + np.sqrt(2 * share) * spread)
    noise_bound = 2 * (np.sqrt(share) + share) * np.outer(spread, spread)
    allowed = of_covariance + np.outer(of_mean, of_mean) + noise_bound
    require_close("the sample's covariance", rows.T @ rows / len(rows), covariance, allowed)
    return "exact" if is_exact else "sampled"


def is_small(problem, members):
    size = noise_size(members)
    return size <= MOST_NOISE and size * len(problem.finest.nodes) * len(problem.variables) <= MOST_VALUES


def check_through_twin(problem, members, answer):
    """A transform that cannot be undone is applied here, to the same problem without transforms."""
    plain = []
    for variable in problem.variables:
        identity = Transform(None, variable.transform.deviation, lambda f, _: f, lambda v, _: v)
        mean = Mean("0.0") if variable.mean.code is None and not variable.mean.terms else variable.mean
        plain.append(replace(variable, transform=identity, mean=mean))
    twin = replace(problem, variables=plain)
    twin_field, twin_members = build(twin.code())
    outcome = check_law(twin, twin_field, twin_members, answer)
    if problem.has_interval:  # its chain magnifies the rounding by which the twins differ
        return outcome
    gaussian = values_of(twin, twin_members[:])[:, :, answer.nodes]
    values = values_of(problem, members[:])[:, :, answer.nodes]
    for at, (variable, deviation) in enumerate(zip(problem.variables, problem.deviations, strict=True)):
        wanted = variable.transform.forward(gaussian[:, at], deviation)
        require_close("a transformed value", values[:, at], wanted, 1e-6 * np.abs(wanted).max())
    return outcome


def check_coarse_values(problem, field, members):
    if not problem.levels:
        return
    site = problem.site
    shape = (4, len(problem.variables))
    coarse = values_of(problem, en.Ensemble(field, 4, seed=problem.seed, design=problem.design)[:])
    coarse = coarse.reshape(*shape, *site.shape)[..., *(problem.box or ())[::-1]]
    fine = values_of(problem, members[:4]).reshape(*shape, *problem.finest.shape)
    kept = fine[..., *[slice(None, None, 2**problem.levels)] * len(site.axes)]
    sizes = np.abs(np.nan_to_num(fine)).reshape(*shape, -1).max(axis=(0, 2))
    allowed = 1e-9 * sizes.reshape(-1, *[1] * len(site.axes))
    require_close("a coarse value on the finest level", np.nan_to_num(kept), np.nan_to_num(coarse), allowed)


def up_to(problem, times):
    """The same problem at these of its times."""
    return replace(problem, site=replace(problem.site, times=problem.site.times[times]))


def check_last_time(problem, field, members):
    """It is the same alone, and so is a realization."""
    wanted = values_of(problem, members[:3].isel(time=[-1]))[1:]
    alone = values_of(problem, build(up_to(problem, slice(-1, None)).code())[1][1:3])
    allowed = 1e-9 * np.nanmax(np.abs(wanted), axis=(0, 2))[:, None] if problem.method == "tiled" else 0
    require_close("a value at the last time alone", np.nan_to_num(alone), np.nan_to_num(wanted), allowed)


def check_cross_validation(problem, field):
    variable, *others = problem.variables
    if others or problem.has_interval or not variable.readings or len(variable.mean.terms) > 1:
        return
    if len(variable.readings.values) > 2:
        errors = field.cross_validate().standardized_error.values
        require_close("a cross-validation error's size", np.abs(errors), np.abs(dense.left_out_errors(problem)), 1e-3)


def statistics_options(problem, answer):
    is_whole = len(answer.nodes) == problem.finest.exists.sum() and not problem.time_code
    return {"variogram": True, "matrix": is_whole and len(problem.finest.nodes) <= dense.MOST_NODES}


def physical_moments(variable, deviation, mean, covariance):
    """The mean and the variance after the transform, and the covariance if that has a closed form."""
    transform = variable.transform
    if transform.code is None:
        return mean, covariance.diagonal(), covariance
    if transform.logarithm:
        slope = (transform.logarithm(deviation, deviation) - transform.logarithm(0.0, deviation)) / deviation
        mean = np.exp(transform.logarithm(mean, deviation) + slope**2 * covariance.diagonal() / 2)
        covariance = np.outer(mean, mean) * np.expm1(slope**2 * covariance)
        return mean, covariance.diagonal(), covariance
    scores = special.ndtri((np.arange(4000) + 0.5) / 4000)
    values = transform.forward(mean + np.outer(scores, np.sqrt(np.abs(covariance.diagonal()))), deviation)
    return values.mean(axis=0), values.var(axis=0), None


def lag_means(site, nodes, matrix, direction, lags):
    """The means of a matrix over the pairs of nodes that are so many steps apart. NaN where there are none."""
    indices = np.column_stack(np.unravel_index(nodes, site.shape)[::-1])
    step = np.array([direction in (name, "diagonal") for name in site.names])
    offsets = indices[None] - indices[:, None]
    chosen = ((offsets == lag * step).all(axis=-1) for lag in lags)
    return np.array([matrix[pairs].mean() if pairs.any() else np.nan for pairs in chosen])


def check_statistics(problem, members, statistics, answer):
    values = values_of(problem, members[:])[:, :, answer.nodes]
    of_mean, of_covariance = allowed_errors(members, answer)
    for at, variable in enumerate(problem.variables):
        prefix = "" if len(problem.variables) == 1 else f"{variable.name}_"
        named = {name.removeprefix(prefix): array for name, array in statistics.items() if name.startswith(prefix)}
        sample = values[:, at]
        size = np.abs(sample).max()
        require_close("the statistic mean", at_nodes(problem, named["mean"], answer), sample.mean(axis=0), 1e-9 * size)
        if problem.design == "random":
            variance = sample.var(axis=0, ddof=1)
            allowed = 1e-8 * variance.max() + (1e-9 * size) ** 2
            require_close("the statistic variance", at_nodes(problem, named["variance"], answer), variance, allowed)
        is_sampled = (
            problem.time_code and np.isnan(at_nodes(problem, named.get("variance_target", named["mean"]), answer)).any()
        )
        if has_level(problem) and not problem.has_interval and not is_sampled:
            rows = slice(at * len(answer.nodes), (at + 1) * len(answer.nodes))
            part = replace(answer, mean=answer.mean[rows], covariance=answer.covariance[rows, rows])
            check_targets(problem, at, named, part, of_mean[rows].max(), of_covariance[rows, rows].max())
    is_accurate = members.covariance_error < 1e-4 and problem.method != "random-phase"
    if is_accurate and statistics.attrs.get("p_value", 1) < LEAST_P_VALUE:
        raise WrongError(f"the verdict is against a right field: {statistics.attrs['verdict_reason']}")


def at_nodes(problem, array, answer):
    """A target that is constant along an axis may lack it."""
    site = problem.finest
    whole = array.variable.set_dims(dict(zip(site.dims, site.shape, strict=True)))
    return whole.values.ravel()[answer.nodes]


def check_targets(problem, at, named, answer, of_mean, of_covariance):
    variable = problem.variables[at]
    deviation = problem.deviations[at]
    if variable.transform.code and not variable.transform.logarithm and "mean_target" not in named:
        return
    if variable.transform.logarithm and answer.covariance.max() > 20 * (deviation / variable.transform.deviation) ** 2:
        return  # an extrapolated trend leaves its moments no digits
    mean, variance, covariance = physical_moments(variable, deviation, answer.mean, answer.covariance)
    if variable.transform.code:
        share = of_mean / deviation + of_covariance / deviation**2
        share = 10 * share + (0 if variable.transform.logarithm else 2e-3)
        of_mean = share * np.abs(mean).max()
        of_covariance = share * (variance + mean**2).max()
    require_close("mean_target", at_nodes(problem, named["mean_target"], answer), mean, of_mean)
    require_close("variance_target", at_nodes(problem, named["variance_target"], answer), variance, of_covariance)
    site = problem.finest
    if covariance is None or len(answer.nodes) < site.exists.sum():
        return
    if "covariance_in_time_target" in named:
        times = site.nodes[answer.nodes, -1]
        is_own = (answer.nodes[:, None] - answer.nodes) % len(site.space.nodes) == 0
        target = named["covariance_in_time_target"]
        wanted = [covariance[is_own & np.isclose(times[:, None] - times, lag)].mean() for lag in target.time_lag.values]
        require_close("covariance_in_time_target", target.values, wanted, of_covariance)
    if "covariance_matrix_target" in named:
        matrix = named["covariance_matrix_target"].sel(node=answer.nodes, other_node=answer.nodes)
        require_close("covariance_matrix_target", matrix.values, covariance, of_covariance)
    if not site.axes or site.is_globe:
        return
    semivariance = (variance[:, None] + variance) / 2 - covariance
    for name, matrix in {"covariance_target": covariance, "variogram_target": semivariance}.items():
        check_curves(name, named.get(name, ()), site, answer.nodes, matrix, 2 * of_covariance)


def check_sample_covariance(problem, members, answer):
    """The map of one node of the first variable, against the sample's own and the dense one."""
    variable = problem.variables[0]
    count = len(answer.nodes)
    step, node = divmod(answer.nodes[count // 2], members.grid.size)
    labels = getattr(problem.site, "labels", members.grid.names) if members.grid.frame else members.grid.names
    where = {name: axis[node] for name, axis in zip(labels, members.grid.node_coordinates(), strict=True)}
    if problem.time_code:
        where["time"] = problem.site.times[step]
    covariance = members.sample_covariance(variable=variable.name if len(problem.variables) > 1 else None)
    maps = covariance.at(where)
    sample = values_of(problem, members[:])[:, 0, answer.nodes].astype(float)
    anomalies = sample - sample.mean(axis=0)
    wanted = anomalies[:, count // 2] @ anomalies / (len(sample) - 1)
    allowed = 1e-8 * anomalies.var(axis=0).max() + (1e-9 * np.abs(sample).max()) ** 2
    require_close("a sample covariance", at_nodes(problem, maps.covariance, answer), wanted, allowed)
    if "covariance_target" in maps and has_level(problem) and not variable.transform.code:
        row = (count // 2, slice(count))
        target = at_nodes(problem, maps.covariance_target, answer)
        require_close("a map's target", target, answer.covariance[row], allowed_errors(members, answer)[1][row])


def check_cross_targets(problem, members, statistics, answer):
    """Those of the Gaussian fields, on a grid. A lag and its opposite are averaged."""
    site = problem.finest
    is_transformed = any(variable.transform.code for variable in problem.variables)
    name = "gaussian_cross_covariance_target" if is_transformed else "cross_covariance_target"
    if name not in statistics or not site.axes or site.is_globe or len(answer.nodes) < site.exists.sum():
        return
    names = [variable.name for variable in problem.variables]
    blocks = (len(names), len(answer.nodes)) * 2
    allowed = allowed_errors(members, answer)[1].reshape(blocks).max(axis=(1, 3))
    for curves in statistics[name]:
        first, second = map(names.index, curves.pair.item().split("-"))
        block = answer.covariance.reshape(blocks)[first, :, second]
        check_curves(name, curves, site, answer.nodes, (block + block.T) / 2, allowed[first, second])


def check_curves(name, curves, site, nodes, matrix, allowed):
    for curve in curves:
        direction = curve.direction.item()
        wanted = lag_means(site, nodes, matrix, direction, curve.lag.values)
        has_pairs = np.isfinite(wanted)
        require_close(f"{name} along {direction}", curve.values[has_pairs], wanted[has_pairs], allowed)


def check_run(problem, members, statistics, answer):
    """A run that is begun and then extended holds the same realizations and statistics."""
    options = {"report": False, "workers": 1, "statistics": statistics_options(problem, answer)}
    is_by_tiles = problem.method == "tiled" and problem.seed % 2 and not problem.time_code
    if is_by_tiles:
        axes = zip(problem.site.names, problem.site.axes, strict=True)
        tile = {name: max(1, len(axis) * 2 // 3) for name, axis in axes}
        options |= {"tile": tile, "statistics": {}}
    wanted = values_of(problem, members[:])
    sizes = np.nanmax(np.abs(wanted), axis=(0, 2))
    with tempfile.TemporaryDirectory() as folder:
        begun = (
            up_to(problem, slice(1))
            if problem.time_code and (np.diff(problem.site.times) == problem.step).all()
            else problem
        )
        build(begun.code(realizations=40))[1].run(f"{folder}/run", **options)
        run = members.run(f"{folder}/run", **options)
        stored = values_of(problem, run.fields(problem.levels))
        allowed = 1e-9 * sizes[:, None] if problem.method == "tiled" else 0
        require_close("a stored value", np.nan_to_num(stored), np.nan_to_num(wanted), allowed)
        for name, array in run.statistics(problem.levels).items():
            if name.endswith(("mean", "variance", "mean_target")) and not (is_by_tiles and "covariance" in name):
                expected = np.nan_to_num(statistics[name].broadcast_like(array).values)
                # Where observations fix every node, a variance is nothing but rounding.
                floor = (1e-9 * sizes.min()) ** 2 if name.endswith("variance") else 0
                allowed = 1e-7 * np.abs(expected).max() + floor
                require_close(f"the run's {name}", np.nan_to_num(array.values), expected, allowed)
