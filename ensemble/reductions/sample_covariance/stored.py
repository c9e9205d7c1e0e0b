"""The maps, EOFs and norms that `[statistics]` asks for, under names that fit among a level's other statistics."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from ensemble.core.errors import InputError, within
from ensemble.core.labelled import LabelledArray
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.domains.frame import MAP_NAMES
from ensemble.reductions.options import StatisticsOptions
from ensemble.reductions.reduction import Results, variable
from ensemble.reductions.sample_covariance.covariance_products import Taper
from ensemble.reductions.sample_covariance.eofs import most_modes
from ensemble.reductions.sample_covariance.layout import Layout
from ensemble.reductions.sample_covariance.results import Analysis
from ensemble.reductions.variable_names import variables_in

_OF_EOFS = {name: f"eof_{name}" for name in ("score", "residual", "overlap", "variance_fraction")}
_EOF_ATTRIBUTES = {"passes": "eof_passes", "converged": "eof_converged"}
# The level's own statistics have these already.
_SHARED_ATTRIBUTES = ("realizations", "variables", "design", "scramblings")


def place_names(grid: Domain) -> tuple[str, ...]:
    """The coordinates of a place, in the order in which a list gives them."""
    is_turned = grid.space.frame and not grid.space.has_layers
    names = tuple(MAP_NAMES.get(name, name) if is_turned else name for name in grid.names)
    return (*names, "time") if grid.timeline else names


def nodes_of(places: Sequence[Sequence[object]], layout: Layout, names: Sequence[object], level: int) -> list[int]:
    """The nearest to each place. A finer level leaves out those outside its window."""
    nodes = []
    for place in places:
        if len(place) != len(names):
            problem = f"has {list(place)}. Give each place as a list of its {', '.join(map(str, names))}."
            raise InputError(problem, "statistics.maps")
        with within("statistics.maps"):
            node, outside = layout.nearest(dict(zip(names, place, strict=True)))
        if not outside:
            nodes.append(node)
        elif not level:
            raise InputError(f"has {list(place)}, whose {outside[0]} is outside the nodes. Move it.", "statistics.maps")
    return nodes


def weights_and_taper(
    options: StatisticsOptions, layout: Layout, space: Callable[[], Domain]
) -> tuple[np.ndarray | None, Taper | None]:
    try:
        weights = np.tile(layout.areas(), layout.variable_count) if options.area_weights else None
    except InputError:
        problem = "needs a grid, since points and meshes have no widths. Leave it out, or give weights in Python."
        raise InputError(problem, "statistics.area_weights") from None
    with within("statistics"):
        taper: Covariance | None = options.taper
        return weights, None if taper is None else Taper.of(taper, space())


def check_options(options: StatisticsOptions, grid: Domain, level: int) -> None:
    """Refuse what could not be computed, before any realization is made."""
    layout = Layout.of(grid, (), (None,))
    for node in nodes_of(options.maps or (), layout, place_names(grid), level):
        if not level and grid.mask is not None and not grid.mask.flat[node]:
            where = [values.item() for _, values, _ in layout.place_of(node).values()]
            raise InputError(f"has a place at the masked node {where}. Give one that exists.", "statistics.maps")
    _, taper = weights_and_taper(options, layout, lambda: grid.space)
    if taper and (options.eofs or options.norms):
        with within("statistics"):
            taper.check_affordable()


def pieces(
    options: StatisticsOptions, analysis: Analysis, names: Sequence[object], level: int
) -> Iterator[tuple[str, Callable[[], Results]]]:
    """The key of each thing that is asked for, and what computes it. `names` are the coordinates of a place."""
    if options.maps:
        yield "maps", partial(_maps, analysis, nodes_of(options.maps, analysis.layout, names, level))
    if options.eofs:
        yield "eofs", partial(_eofs, analysis, options.eofs)
    if options.norms:
        yield "norms", partial(_norms, analysis, () if options.norms is True else options.norms)


def _renamed(results: Results, names: Mapping[str, str], analysis: Analysis) -> Results:
    """Without what the level's own statistics have. A variable's name stays in front."""

    def with_names(arrays: Mapping[str, LabelledArray]) -> dict[str, LabelledArray]:
        renamed = {}
        for key, (dims, values, attributes) in arrays.items():
            prefix = f"{attributes['variable']}_" if "variable" in attributes else ""
            stem = key.removeprefix(prefix)
            new_dims = tuple(names.get(dim, dim) for dim in dims)
            renamed[prefix + names.get(stem, stem)] = LabelledArray(new_dims, values, attributes)
        return renamed

    added = {name: along for name, along in results.coordinates.items() if name not in analysis.layout.coordinates}
    attributes = {names.get(key, key): value for key, value in results.attributes.items()}
    kept = {key: value for key, value in attributes.items() if key not in _SHARED_ATTRIBUTES}
    return Results(with_names(results.variables), with_names(added), kept)


def _maps(analysis: Analysis, nodes: list[int]) -> Results:
    """With several variables, each place comes once for each."""
    if not nodes:
        return Results()
    layout = analysis.layout
    values = np.add.outer(nodes, layout.nodes * np.arange(layout.variable_count)).ravel()
    results = analysis.with_values(values, "place")
    places = [layout.place_of(value % layout.nodes) for value in values]
    for name, (_, _, attributes) in places[0].items():
        column = np.array([place[name].values for place in places])
        results.coordinates[f"place_{name}"] = variable(("place",), column, f"{name} of the node", **attributes)
    if variables_in(results):
        column = np.array(layout.variables * len(nodes), object)
        results.coordinates["place_variable"] = variable(("place",), column, "variable at the node")
    stems = [f"{name}{end}" for name in ("covariance", "correlation") for end in ("", "_stderr", "_target")]
    return _renamed(results, {stem: f"place_{stem}" for stem in (*stems, "count")}, analysis)


def _eofs(analysis: Analysis, count: int) -> Results:
    """A run that is still short has as many as it can."""
    count = min(count, most_modes(analysis.sample))
    return _renamed(analysis.eofs(count), _OF_EOFS | _EOF_ATTRIBUTES, analysis) if count else Results()


def _norms(analysis: Analysis, samples: Sequence[int]) -> Results:
    """At the listed counts that the ensemble has reached, and at its own."""
    count = analysis.sample.count
    fewest = analysis.fewest_samples()
    if count < fewest:
        return Results()
    counts = [*(each for each in samples if fewest <= each < count), count] if samples else None
    return _renamed(analysis.convergence(counts), {"samples": "norm_samples"}, analysis)


def add_to(results: Results, piece: Results) -> None:
    for name in piece.variables.keys() & results.variables.keys():
        raise InputError(
            f"has a statistic called '{name}', as the sample covariance has. Rename it.", "statistics.custom"
        )
    results.variables |= piece.variables
    results.coordinates |= piece.coordinates
    results.attributes |= piece.attributes
