"""Choosing how each level is made. No choice depends on how many levels follow, so levels can be added later.

The first of these ways that meets the tolerance is taken:

==============  =============================  ==================================================  ==================
name            serves                         new nodes come from                                 cost
==============  =============================  ==================================================  ==================
markov          the separable exponential      two neighbours on each axis, and an AR(1) residual  linear
aliases         fields from `circulant`        the fine aliases of each coarse Fourier mode        an FFT a level
two scales      fields from `multiscale`       its torus's aliases, and its waves at more nodes    an FFT a level
by axis         separable models               kriging along one axis after the other              nodes × rank
traced aliases  stationary models, even grids  aliases, after a solve that finds the modes         FFTs in a solve
dense           any model, on few nodes        dense kriging                                       quadratic
==============  =============================  ==================================================  ==================

Larger uneven grids, the sphere and data with gaps take `kriging`, whose module describes it.

An approximation such as `karhunen-loeve` holds only on level 0: finer levels add all the model's detail between its
nodes. Tracing, like `kriging`, measures its error at a few nodes, where the weights are largest.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ensemble.core.errors import UnsuitableError
from ensemble.core.machine import require_memory
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import Array, open_mesh
from ensemble.numerics.torus import look_up, table_of, unfolded
from ensemble.operators.fft import Convolution
from ensemble.operators.lattice import Lattice
from ensemble.operators.separable import separated
from ensemble.operators.solves import Solver
from ensemble.refinement.aliases import AliasSubdivision, alias_amplitudes, mismatch
from ensemble.refinement.by_axis import markov_subdivision, separable_subdivision
from ensemble.refinement.dense import MOST_FINE_NODES, dense_subdivision
from ensemble.refinement.known_level import KnownLevel
from ensemble.refinement.kriging import kriging_subdivision
from ensemble.refinement.subdivision import Subdivision
from ensemble.refinement.two_scales import TwoScaleSubdivision
from ensemble.sampling.fourier.embedding import lag_errors
from ensemble.sampling.fourier.embedding_search import refined
from ensemble.sampling.fourier.modes import FourierSampler
from ensemble.sampling.fourier.torus_solves import exact_torus, torus_solver
from ensemble.sampling.multiscale.sampler import MultiscaleSampler, sum_of
from ensemble.sampling.multiscale.split import Split

# Errors below this come from rounding. Their signs are as good as random, so they add up slowly.
_ROUNDING = 1e-10
# If the user asked for an approximation, level 0 misses the tolerance already. Its error may then grow by this factor.
_ALLOWED_GROWTH = 30


# A subdivision, and what is known of its finest level. A way that can make several levels yields one step for each.
_Step = tuple[Subdivision, KnownLevel]
# A sampler whose modes can be drawn again from its noise.
_Redrawn = FourierSampler | MultiscaleSampler


def plan_subdivisions(
    covariance: Covariance,
    coarse: KnownLevel,
    levels: int,
    tolerances: Sequence[float],
    own_torus: _Redrawn | None = None,
) -> tuple[Subdivision, ...]:
    """Subdivisions that make that many levels. Each meets the first of `tolerances` that it can.

    `own_torus` is the sampler of the coarse level, if its Fourier modes can be drawn again.
    """
    subdivisions: list[Subdivision] = []
    planned = 0
    while planned < levels:
        if needs_kriging(covariance, coarse.grid.refined()):
            subdivision, coarse = _by_kriging(covariance, coarse, planned + 1, tolerances)
        else:
            coarse = replace(coarse, error=coarse.error + coarse.settled_error, settled_error=0.0)
            remaining = range(planned + 1, levels + 1)
            subdivision, coarse = _most_exact(
                covariance, coarse, remaining, None if subdivisions else own_torus, tolerances
            )
        subdivisions.append(subdivision)
        planned += len(subdivision.errors)
    return tuple(subdivisions)


def _most_exact(
    covariance: Covariance, coarse: KnownLevel, levels: range, own_torus: _Redrawn | None, tolerances: Sequence[float]
) -> _Step:
    """The next step, at the first of the tolerances that can be met."""
    # A level cannot be more exact than the one before it.
    *tighter, loosest = [tolerance for tolerance in tolerances if tolerance >= coarse.error] or tolerances[-1:]
    for tolerance in tighter:
        with suppress(UnsuitableError):
            return _next_subdivision(covariance, coarse, levels, own_torus, tolerance)
    return _next_subdivision(covariance, coarse, levels, own_torus, loosest)


def _next_subdivision(
    covariance: Covariance, coarse: KnownLevel, levels: range, own_torus: _Redrawn | None, tolerance: float
) -> _Step:
    """The cheapest way to make the first of `levels`, with as many more as it can make within the tolerance."""
    limit = _ALLOWED_GROWTH * coarse.error if coarse.error > tolerance else tolerance
    nearest = None
    failure = UnsuitableError(
        f"needs a separable covariance, or a stationary one on an even grid, beyond {MOST_FINE_NODES:,} nodes",
        "use fewer levels or a window",
    )
    for way in _ways(covariance, coarse, tolerance, own_torus):
        try:
            steps = way()
            first = next(steps)
            if first[0].errors[-1] <= limit:
                later = itertools.takewhile(lambda step: step[0].errors[-1] <= limit, steps)
                return [first, *itertools.islice(later, len(levels) - 1)][-1]
            nearest = min(nearest or first, first, key=lambda step: step[0].errors[-1])
        except UnsuitableError as error:
            failure = error
    if nearest is None:
        raise failure
    reached = nearest[0].errors[-1]
    if reached > tolerance >= coarse.error:
        raise UnsuitableError(
            f"has an error of {reached:.1e} at level {levels[0]}, above the tolerance of {tolerance:g}",
            f"give a tolerance of {2 * reached:.0e}, or add a small nugget",
        )
    return nearest


def needs_kriging(covariance: Covariance, fine: Domain) -> bool:
    """Whether a level on this grid is beyond the quicker `_ways`. A mask stands for gaps in the coarse values."""
    if fine.mask is not None or fine.is_spherical:
        return True
    is_separable = covariance.factors(fine.ndim) and max(fine.shape) <= MOST_FINE_NODES
    is_lattice = covariance.is_stationary and fine.steps
    return not (is_separable or is_lattice or covariance.markov_factors(fine.ndim) or fine.size <= MOST_FINE_NODES)


def _by_kriging(covariance: Covariance, coarse: KnownLevel, level: int, tolerances: Sequence[float]) -> _Step:
    subdivision, fine = kriging_subdivision(covariance, coarse, tolerances[0])
    reached = subdivision.errors[0]
    if reached > tolerances[-1] >= coarse.error:
        raise UnsuitableError(
            f"has an error of {reached:.1e} at level {level}, above the tolerance of {tolerances[-1]:g}",
            "add a small nugget, or " + ("leave the tolerance out" if len(tolerances) == 1 else "give one of 1e-8"),
        )
    return subdivision, fine


def _ways(
    covariance: Covariance, coarse: KnownLevel, tolerance: float, own_torus: _Redrawn | None
) -> Iterator[Callable[[], Iterator[_Step]]]:
    """The ways that may serve, from the cheapest on. Each is set up only when it is called."""
    fine = coarse.grid.refined()
    factors = covariance.markov_factors(fine.ndim)
    if factors:
        subdivision = markov_subdivision(factors, coarse.grid, coarse.error)
        yield lambda: iter([(subdivision, KnownLevel(fine, subdivision.errors[0]))])
    if isinstance(own_torus, MultiscaleSampler):
        yield lambda: _two_scales(own_torus, Lattice.of(covariance, coarse.grid), coarse.grid, tolerance)
    elif own_torus:
        yield lambda: _aliases(own_torus, Lattice.of(covariance, coarse.grid), coarse.grid)
    if covariance.factors(fine.ndim) and max(fine.shape) <= MOST_FINE_NODES:
        yield partial(_by_axis, covariance, coarse, tolerance)
    with suppress(UnsuitableError):
        yield partial(_traced, Lattice.of(covariance, coarse.grid), coarse, tolerance)
    if fine.size <= MOST_FINE_NODES:
        yield partial(_dense, covariance, coarse, tolerance)


def _growth(rows: Sequence[Array], error: float) -> float:
    """By how much kriging can magnify a covariance error. `rows` has the kriging weights along each axis."""
    norms = (np.linalg.norm(weights, 2 if error < _ROUNDING else 1, axis=1).max() for weights in rows)
    return float(np.prod([max(1.0, norm) ** 2 for norm in norms]))


def _by_axis(covariance: Covariance, coarse: KnownLevel, tolerance: float) -> Iterator[_Step]:
    lines = separated(covariance, coarse.grid)
    subdivision, matrices = separable_subdivision(
        lines, coarse.by_axis or [factor.matrix(line) for factor, line in lines], tolerance
    )
    error = subdivision.errors[0]
    if coarse.by_axis is None:
        rows = [step.kriging.weights @ step.kriging.whitening for step in subdivision.steps if step.kriging]
        error += coarse.error * _growth(rows, coarse.error)
    known = coarse.by_axis is not None or coarse.error < _ROUNDING
    yield (
        replace(subdivision, errors=(error,)),
        KnownLevel(coarse.grid.refined(), error, by_axis=matrices if known else None),
    )


def _dense(covariance: Covariance, coarse: KnownLevel, tolerance: float) -> Iterator[_Step]:
    sampled = covariance.matrix(coarse.grid) if coarse.dense is None else coarse.dense
    subdivision, matrix = dense_subdivision(covariance, coarse.grid, sampled, tolerance)
    error = subdivision.errors[0]
    if coarse.dense is None:
        error += coarse.error * _growth([subdivision.kriging.weights @ subdivision.kriging.whitening], coarse.error)
    known = coarse.dense is not None or coarse.error < _ROUNDING
    yield (
        replace(subdivision, errors=(error,)),
        KnownLevel(coarse.grid.refined(), error, dense=matrix if known else None),
    )


def _aliases(torus: FourierSampler, lattice: Lattice, grid: Domain, solver: Solver | None = None) -> Iterator[_Step]:
    """The same subdivision with one level more each time, without end."""
    assert torus.embedding
    subdivision = AliasSubdivision("aliases" if solver is None else "traced aliases", (), torus, (), solver)
    planes = [np.arange(len(torus.amplitude)), *map(np.arange, torus.sizes[1:])]
    parents = unfolded(torus.amplitude, torus.sizes, planes)[:, None]
    inherited = 0.0
    for level in itertools.count(1):
        fine = refined(lattice, torus.embedding, torus.low_modes, level)
        children = alias_amplitudes(fine.power, torus.sizes, level)
        inherited += mismatch(parents, children) / lattice.variance
        error = fine.error + inherited
        parents = children
        sizes = [size << level for size in torus.sizes]
        subdivision = replace(
            subdivision, errors=(*subdivision.errors, error), amplitudes=(*subdivision.amplitudes, children)
        )
        if torus.low_modes:
            torus.low_modes.add_to(fine.power, sizes, 1)
        table = table_of(fine.power, sizes, lattice.is_folded)
        yield subdivision, KnownLevel(grid.refined(level), error, at=partial(look_up, table, sizes))


def _two_scales(sampler: MultiscaleSampler, lattice: Lattice, grid: Domain, tolerance: float) -> Iterator[_Step]:
    subdivision = TwoScaleSubdivision("two scales", (), None, (), sampler.torus_noise_size)
    short = Split.of(lattice, sampler.scale).short
    alias_steps = _aliases(sampler.torus, short, grid) if sampler.torus and short else None
    for level in itertools.count(1):
        parts = []
        added = 0.0
        fine = lattice.refined(level)
        require_memory(64 * fine.size, f"level {level}", "Use fewer levels or a window")
        if alias_steps and short:
            aliases, known = next(alias_steps)
            assert isinstance(aliases, AliasSubdivision) and known.at  # noqa: PT018
            subdivision = replace(subdivision, aliases=aliases)
            parts = [known.at]
            added = known.error * short.variance
        if sampler.waves:
            waves = sampler.waves.refined(level, 0.01 * tolerance * lattice.variance)
            subdivision = replace(subdivision, waves=(*subdivision.waves, waves))
            parts = [*parts, waves.covariance()]
            added += waves.error + sampler.waves.error
        error = lag_errors(sum_of(parts), sampler.modes << level, fine.is_folded, fine)[0] + added / lattice.variance
        subdivision = replace(subdivision, errors=(*subdivision.errors, error))
        yield subdivision, KnownLevel(grid.refined(level), error, at=sum_of(parts))


def _traced(lattice: Lattice, coarse: KnownLevel, tolerance: float) -> Iterator[_Step]:
    """By aliases too, on a new torus. A solve *traces* the coarse field back to noise that would have made it there."""
    torus = exact_torus(lattice, coarse.grid.shape, tolerance, for_refining=True)
    solver = torus_solver(torus, lattice)
    added = None
    for subdivision, fine in _aliases(torus, lattice, coarse.grid, solver):
        added = _tracing_error(torus, lattice, solver, coarse, fine) if added is None else added
        errors = tuple(error + added for error in subdivision.errors)
        yield replace(subdivision, errors=errors), replace(fine, error=errors[-1])


def probe_nodes(first: Sequence[int], last: Sequence[int]) -> list[tuple[int, ...]]:
    """New nodes of the next level by the corners and edges of a box, where kriging is least stable, and its centre."""
    places = ({2 * low + 1, (low + high - 1) | 1, 2 * high - 1} for low, high in zip(first, last, strict=True))
    return sorted(itertools.product(*places))


def _beside_corners(lattice: Lattice) -> Iterator[tuple[int, ...]]:
    """The first new node along each edge, which has old nodes on one side only."""
    for corner in itertools.product(*((0, 2 * nodes - 2) for nodes in lattice.nodes)):
        for axis, place in enumerate(corner):
            yield (*corner[:axis], abs(place - 1), *corner[axis + 1 :])


def _tracing_error(
    torus: FourierSampler, lattice: Lattice, solver: Solver, coarse: KnownLevel, fine: KnownLevel
) -> float:
    """The error that tracing adds, measured at the probe nodes. It comes from the coarse level and from the solver."""
    assert fine.at
    mesh = open_mesh([2.0 * np.arange(nodes) for nodes in lattice.nodes])
    probes = sorted({*probe_nodes([0] * len(mesh), [nodes - 1 for nodes in lattice.nodes]), *_beside_corners(lattice)})
    probes = probes[: len(probes) // 2 + 1]  # the rest are their mirror images
    rows = solver(np.array([fine.at([m - p for m, p in zip(mesh, probe, strict=True)]).ravel() for probe in probes]))
    on_torus = partial(look_up, table_of(torus.power(), torus.sizes, lattice.is_folded), torus.sizes)
    sampled = coarse.at or lattice.at

    def excess(counts: list[Array]) -> Array:
        within = [np.clip(count, 1 - nodes, nodes - 1) for count, nodes in zip(counts, lattice.nodes, strict=True)]
        return sampled(within) - on_torus(within)

    images = Convolution.with_function(excess, lattice.nodes, lattice.nodes)(rows)
    error = max(np.abs(images).max(), np.abs(images @ rows.T).max())
    error = (error + solver.floor * max(1.0, np.abs(rows).max())) / lattice.variance
    # Nodes of later levels lie nearer to the edges than the probes do.
    measured = max(3 * error + 2 * solver.residual, coarse.error)
    unmeasured = 0 if coarse.at else coarse.error * _growth([rows], coarse.error)
    return float(measured + unmeasured)
