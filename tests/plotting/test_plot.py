import doctest
import inspect
import io

import matplotlib
import numpy as np
import pytest
import xarray as xr
from matplotlib import colors, pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en

matplotlib.use("agg")

GRID = en.Grid(x=np.arange(12), y=np.arange(8), units="$\\no$")
COVARIANCE = en.Exponential(length=3)
WELLS = {"x": [3.5, 11.9], "y": [4.0, 1.0], "value": [1.5, -2.0]}


def model(field):
    return {"square": (field.values**2).mean(), "top": field.values.max()}


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def members():
    return en.Ensemble(en.RandomField(COVARIANCE, GRID), 60, seed=1)


@pytest.fixture(scope="module")
def run(members, tmp_path_factory):
    options = {"statistics": {"variogram": True, "spectrum": True}, "multilevel": {"rmse": 0.2, "output": "square"}}
    return members.refine(1).run(tmp_path_factory.mktemp("run"), model=model, report=False, block_size=8, **options)


@pytest.fixture(scope="module")
def expansion():
    return en.RandomField(COVARIANCE, GRID, method=en.methods.KarhunenLoeve(terms=7))


def line(ax, label):
    return next(item for item in ax.lines if item.get_label().startswith(label))


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in en.plot.__all__ if name not in ("steps", "correlation_in_time")])
def test_each_draws_on_the_axes_given_and_labels_them(name, run, expansion, ax):
    data = expansion if name in ("eigenvalues", "mode") else run
    if name == "cross_validation":
        data = en.RandomField(COVARIANCE, GRID, observations={"x": [1, 4, 9], "y": [2, 6, 3], "value": [1, -1, 0.5]})
    if name == "correlation":
        data = en.Ensemble(en.RandomField(COVARIANCE, en.Points(x=np.arange(30) ** 1.1)), 20, seed=1)
    if name in ("correlation_map", "eof", "norms"):
        data = en.Ensemble(expansion, 20, seed=1).statistics(maps=[[1, 1]], eofs=1, norms=True)
    if name == "probability":
        data = en.Ensemble(expansion, 1, seed=1).probability(lambda field: field.values.mean(), above=0.8)
    assert getattr(en.plot, name)(data, ax, **{"output": "top"} if name == "histogram" else {}) is ax
    assert ax.has_data()
    assert all([ax.get_title(), ax.get_xlabel(), ax.get_ylabel()])
    assert not pyplot.get_fignums()
    ax.figure.savefig(io.BytesIO(), format="raw", dpi=30)  # the units would fail here, if read as a formula


@pytest.mark.slow
@pytest.mark.parametrize("name", en.plot.__all__)
def test_each_documents_its_parameters_and_has_an_example_that_runs(name):
    function = getattr(en.plot, name)
    assert all(f"\n{key} : " in inspect.getdoc(function) for key in inspect.signature(function).parameters)
    (example,) = doctest.DocTestFinder().find(function, globs={})
    result = doctest.DocTestRunner().run(example)
    pyplot.close("all")
    assert result.attempted > 2
    assert not result.failed


def test_without_axes_it_makes_a_figure(members):
    ax = en.plot.field(members[3])
    assert pyplot.get_fignums() == [ax.figure.number]
    assert ax.get_title() == "Realization 3"
    pyplot.close(ax.figure)


@pytest.mark.parametrize("kind", ["array", "several", "dataset", "ensemble", "run", "transposed", "descending"])
def test_a_map_from_whatever_is_at_hand(kind, members, run, ax):
    data, options = {
        "array": (members[5], {}),
        "several": (members[4:7], {"realization": 1}),
        "dataset": (members.to_xarray(), {"realization": 5}),
        "ensemble": (members, {"realization": -55}),
        "run": (run, {"realization": 5}),
        "transposed": (members[5].T, {}),
        "descending": (members[5][::-1, ::-1], {}),
    }[kind]
    (image,) = en.plot.field(data, ax, **options).images
    assert_allclose(image.get_array(), members[5], atol=1e-12)
    assert (image.origin, image.get_extent()) == ("lower", [-0.5, 11.5, -0.5, 7.5])
    assert ax.get_title() == "Realization 5"


@pytest.mark.parametrize(
    ("transform", "norm"),
    [(None, colors.Normalize), ("lognormal", colors.LogNorm), (en.Categories(thresholds=[0, 1]), colors.BoundaryNorm)],
)
def test_the_colours_suit_the_values(transform, norm, ax):
    members = en.Ensemble(en.RandomField(en.Exponential(length=1), GRID, transform=transform), 1, seed=2)
    assert type(en.plot.field(members, ax).images[0].norm) is norm


def test_lines_points_and_volumes():
    def drawn(grid):
        members = en.Ensemble(en.RandomField(COVARIANCE, grid), 9, seed=1)
        return members, en.plot.field(members, Figure().subplots())

    members, ax = drawn(en.Points(x=[3.0, 1.0, 2.0]))
    assert_allclose([item.get_ydata() for item in ax.lines], members[:4].sortby("x"))
    members, ax = drawn(en.Points(x=[3.0, 1.0, 2.0], z=[0.0, 5.0, 1.0]))
    assert_array_equal(ax.collections[0].get_offsets(), [[3, 0], [1, 5], [2, 1]])
    assert_allclose(ax.collections[0].get_array(), members[0])
    members, ax = drawn(en.Grid(x=np.arange(5), y=np.arange(4), z=np.arange(3)))
    assert_allclose(ax.collections[2].get_array(), members[0].sel(z=2))
    assert {"x", "y", "z"} <= {text.get_text() for text in ax.texts}


def test_covariance_with_its_band_and_target(run, ax):
    expected = run.statistics().sel(direction="y").dropna("lag", subset=["covariance"])
    en.plot.covariance(run.statistics(), ax, direction="y")
    assert_allclose(line(ax, "ensemble").get_xydata().T, [expected["distance"], expected["covariance"]])
    assert_allclose(line(ax, "model").get_ydata(), np.exp(-np.arange(8) / 3))
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx((expected["covariance"] + 2 * expected["covariance_stderr"]).max())


def test_levels_side_by_side(run, ax):
    en.plot.covariance(run, ax, direction="x")
    assert [len(line(ax, f"level {level}").get_xdata()) for level in (0, 1)] == [12, 23]


def test_convergence_is_on_log_axes_beside_the_expected_curve(members, ax):
    en.plot.convergence(members, ax)
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    assert_allclose(line(ax, "ensemble").get_ydata(), members.statistics()["convergence_error"])
    assert_allclose(line(ax, "expected").get_ydata(), members.statistics()["convergence_expected"])


def test_the_spectrum_is_cut_through_zero(run, ax):
    k, power = line(en.plot.spectrum(run, ax), "along ky").get_xydata().T
    assert_allclose(power, run.statistics()["spectrum"].sel(kx=0, ky=-k))


def test_observations_are_on_the_map_even_just_outside(tmp_path):
    members = en.Ensemble(en.RandomField(COVARIANCE, GRID, observations=WELLS), 5, seed=1)
    for data in (members, members.run(tmp_path, report=False, block_size=8)):
        ax = en.plot.mean(data, Figure().subplots())
        assert_array_equal(ax.collections[0].get_offsets().T, [WELLS["x"], WELLS["y"]])
        assert_array_equal(ax.collections[0].get_array(), WELLS["value"])
        assert ax.get_xlim()[1] > 11.9


def test_a_foreign_ensemble_keeps_its_names_and_needs_no_target():
    values = np.random.default_rng(0).normal(size=(7, 20, 5))
    values[0, :, 0] = np.nan
    data = xr.DataArray(values, {"lon": ("lon", np.arange(7.0), {"units": "degrees_east"})}, ("lon", "member", "lat"))
    statistics = en.statistics(data, "member", spectrum=True)
    ax = en.plot.mean(statistics, Figure().subplots())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("lon (degrees_east)", "lat")
    assert_allclose(ax.images[0].get_array().filled(np.nan), values.mean(axis=1).T)
    for name, labels in {
        "covariance": ["along lon", "along lat", "along the diagonal"],
        "convergence": ["expected"],
        "spectrum": ["along kx", "along ky"],
    }.items():
        assert [item.get_label() for item in getattr(en.plot, name)(statistics, Figure().subplots()).lines] == labels
    assert en.plot.field(data, Figure().subplots(), realization=2).get_title() == "Member 2"


def test_the_histogram_of_a_mapped_model(members, ax):
    values = members.map(model).compute()
    en.plot.histogram(values, ax, output="top")
    assert line(ax, "mean").get_xdata()[0] == pytest.approx(values["top"].mean())
    x, y = ax.collections[0].get_paths()[0].vertices.T
    area, width = abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2, np.diff(np.unique(x))[0]
    assert area / width == pytest.approx(60)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda run: en.plot.field(np.zeros((3, 3))), "ndarray. Give a DataArray"),
        (lambda run: en.plot.field(run.statistics()), "Pick one"),
        (lambda run: en.plot.field(run, realization=60), "realization is 60.*at most 59"),
        (lambda run: en.plot.field(run, level=2), "levels 0 to 1"),
        (lambda run: en.plot.field(xr.DataArray(np.ones((2, 2, 2, 2)))), "one to three in space"),
        (lambda run: en.plot.covariance(run, direction="z"), "Choose from: x, y, diagonal"),
        (lambda run: en.plot.covariance(run.fields()), "no variable 'covariance'"),
        (lambda run: en.plot.covariance(run.statistics().sel(direction="x")), "lacks the dimension 'direction'"),
        (lambda run: en.plot.covariance(run.statistics(), level=1), "only a Run or an Ensemble"),
        (lambda run: en.plot.covariance(run, "x"), "ax is 'x'"),
        (lambda run: en.plot.variogram(run.statistics().drop_vars("variogram")), "variogram = true"),
        (lambda run: en.plot.histogram(run), "output is missing. Choose from: square, top"),
        (lambda run: en.plot.eigenvalues(run), "karhunen-loeve"),
        (lambda run: en.plot.multilevel(run, of="cost"), "Choose from: mean, variance, samples"),
    ],
)
def test_bad_input_says_the_way_out(call, message, run):
    with pytest.raises(en.InputError, match=message):
        call(run)
    assert not pyplot.get_fignums()


def test_rounding_at_observed_nodes_does_not_stretch_the_colours_of_a_variance(ax):
    wells = {"x": [3.0, 9.0], "y": [4.0, 1.0], "value": [1.5, 200.0]}
    field = en.RandomField(COVARIANCE, GRID, transform="lognormal", observations=wells)
    statistics = en.Ensemble(field, 50, seed=1).statistics()
    statistics["variance"] = statistics["variance"].clip(1e-30)
    norm = en.plot.variance(statistics, ax).images[0].norm
    assert isinstance(norm, colors.LogNorm)
    assert norm.vmin == np.sort(statistics["variance"].values.ravel())[2]


def test_a_long_column_name_is_wrapped_on_a_variogram(ax):
    name = "Porosity of the core samples, fraction"
    fit = en.fit({"x": np.arange(60), name: np.sin(np.arange(60) / 5)}, name, model="spherical")
    assert max(map(len, fit.plot(ax).get_ylabel().splitlines())) <= 40


@pytest.mark.slow
def test_a_field_larger_than_memory_is_refused_at_once_and_its_window_is_drawn(ax):
    axis = {"step": 1.0, "size": 12_000}
    members = en.Ensemble(en.RandomField(COVARIANCE, en.Grid(x=axis, y=axis)), 2, seed=1)
    with pytest.raises(en.InputError, match="Select a window"):
        en.plot.field(members, ax)
    assert en.plot.field(members.to_xarray().isel(x=slice(0, 30), y=slice(0, 20)), ax).images


def test_a_noisy_covariance_is_not_cut_short(ax):
    statistics = en.Ensemble(en.RandomField(en.Exponential(length=30), en.Grid(x=range(90))), 9, seed=1).statistics()
    statistics = statistics.drop_vars("covariance_target").assign(covariance_stderr=1 + 0 * statistics.covariance)
    assert en.plot.covariance(statistics, ax).lines[0].get_xdata()[-1] == 89


def test_the_statistics_of_several_variables_are_refused_with_the_way_out(ax):
    field = en.RandomField(en.Exponential(length=3, variance=np.eye(2)), GRID, variables=["c", "phi"])
    with pytest.raises(en.InputError, match=r"statistics\(variable='c'\)"):
        en.plot.mean(en.Ensemble(field, 3, seed=1).statistics(), ax)


def test_correlation_has_no_false_nugget_where_the_closest_pairs_vary_least(ax):
    x = np.concatenate([np.arange(40) * 0.1, 10 + np.arange(40) * 5.0])
    deviations = np.where(x < 5, 0.1, 3.0)
    # Each realization is one number times the deviations, so all nodes have a correlation of exactly 1.
    values = np.random.default_rng(0).normal(size=(30, 1)) * deviations
    statistics = en.statistics(xr.DataArray(values, {"x": ("point", x)}, ("realization", "point")))
    covariances = en.plot.covariance(statistics, Figure().subplots()).lines[0].get_ydata()
    assert covariances[1] < 0.5 * covariances[0]
    correlations = en.plot.correlation(statistics, ax).lines[0].get_ydata()
    assert len(correlations) == len(covariances)
    assert_allclose(correlations, 1)


def test_correlation_of_steps_on_a_grid_points_to_the_covariance(members, ax):
    with pytest.raises(en.InputError, match=r"steps on a grid.*plot\.covariance"):
        en.plot.correlation(members, ax)
    assert en.plot.covariance(members, ax).has_data()
