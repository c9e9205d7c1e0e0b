"""The time for one realization, on one thread, noise included."""

import itertools
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np
from measure import Row, best, megabytes, milliseconds, process, times
from plain_study import SIZE, STEPS, recipe

import ensemble as en
from ensemble.numerics.noise import PhiloxNoise

SEPARABLE = en.Exponential(length=1.0, separable=True)
STUDY_GRID = en.Grid(**{name: {"step": step, "size": SIZE} for name, step in zip("xyz", STEPS, strict=True)})


def unit_grid(size: int, ndim: int) -> en.Grid:
    return en.Grid(**{name: {"stop": 1.0, "size": size} for name in "xyz"[:ndim]})


def each(members: en.Ensemble, repeats: int = 25) -> float:
    """Through the public indexing, labels included."""
    return best(lambda: members[:], repeats) / len(members)


def ours(covariance: en.Covariance, grid: en.Grid, method: str = "auto", dtype: str = "float64") -> en.Ensemble:
    return en.Ensemble(en.RandomField(covariance, grid, method=method), max(1, 2**20 // grid.size), 1, dtype)


def noise_seconds(count: int) -> float:
    piece = np.empty((1, 2**15))
    return best(lambda: PhiloxNoise(1).fill(piece), 200) * count / piece.size


def beside(case: str, members: en.Ensemble, peers: dict[str, float], target: str) -> Row:
    assert members.covariance_error <= 1e-6
    seconds = each(members)
    listed = ", ".join(f"{name} {milliseconds(value)}" for name, value in peers.items())
    own = f"`{members.field.sampler.name}` {milliseconds(seconds)}"
    return Row(case, own, listed, times(min(peers.values()) / seconds), target)


def by_gaussianfft(model: str, size: int, ndim: int) -> float:
    import gaussianfft

    variogram = gaussianfft.variogram(model, *[0.1 * (3 if model == "exponential" else 3**0.5)] * 3)
    return best(lambda: gaussianfft.simulate(variogram, *[size, 1 / (size - 1)] * ndim))


def by_parafields(size: int, ndim: int) -> float:
    import parafields

    field = parafields.generate_field(
        cells=(size,) * ndim, extensions=(1.0,) * ndim, covariance="exponential", corrLength=0.1, seed=0
    )
    seeds = itertools.count(1)  # it does nothing for the seed that it has
    return best(lambda: (field.generate(seed=next(seeds)), field.evaluate()))


def noise() -> Iterator[Row]:
    piece, generator = np.empty(2**15), np.random.default_rng(0)
    own, peer = noise_seconds(1), best(lambda: generator.standard_normal(out=piece), 200) / piece.size
    yield Row("noise, each value", f"{1e9 * own:.1f} ns", f"NumPy {1e9 * peer:.1f} ns", times(peer / own), "3×")


def fields() -> Iterator[Row]:
    import gstools

    paper = {"the paper's recipe": best(lambda: recipe(1))}
    yield beside("100³ separable exponential", ours(SEPARABLE, STUDY_GRID), paper, "10×")
    for label, size, ndim in (("512²", 512, 2), ("100³", 100, 3)):
        members = ours(en.Exponential(length=0.1), unit_grid(size, ndim))
        peers = {"gaussianfft": by_gaussianfft("exponential", size, ndim), "parafields": by_parafields(size, ndim)}
        yield beside(f"{label} exponential, length 0.1", members, peers, "10×")
        if ndim == 2:
            random_field, axes = gstools.SRF(gstools.Exponential(dim=2, len_scale=0.1)), [members.grid.x] * 2
            slowest = best(lambda: random_field.structured(axes, seed=1), 0)  # noqa: B023
            yield beside("the same", members, {"GSTools": slowest}, "500×")
    peer = {"gaussianfft": by_gaussianfft("gaussian", 100, 3)}
    yield beside("100³ Gaussian, length 0.1", ours(en.Gaussian(length=0.1), unit_grid(100, 3)), peer, "60×")
    yield beside("the same by `stepwise`", ours(en.Gaussian(length=0.1), unit_grid(100, 3), "stepwise"), peer, "")


def long_lengths() -> Iterator[Row]:
    """Each beside its own time with a tenth of the length. The two are timed in turn, since the machine drifts."""
    for case, model, size, ndim in (
        ("512² exponential", en.Exponential, 512, 2),
        ("100³ exponential", en.Exponential, 100, 3),
        ("100³ Matérn 3/2", partial(en.Matern, nu=1.5), 100, 3),
    ):
        pair = [ours(model(length=length), unit_grid(size, ndim)) for length in (1.0, 0.1)]
        assert all(members.covariance_error <= 1e-6 for members in pair)
        long, short = np.min([[each(members, 8) for members in pair] for _ in range(3)], axis=0)
        peer, ratio = f"length 0.1 {milliseconds(short)}", f"{times(long / short)} the time"
        yield Row(f"{case}, length 1", milliseconds(long), peer, ratio, "at most 1.5×")


def single_precision() -> Iterator[Row]:
    single, double = (each(ours(SEPARABLE, STUDY_GRID, dtype=dtype)) for dtype in ("float32", "float64"))
    case = "100³ separable exponential in float32"
    yield Row(case, milliseconds(single), f"float64 {milliseconds(double)}", times(double / single), "1.5×")


def scaling() -> Iterator[Row]:
    """Figure 9 of Zhu et al.: time against nodes."""
    for ndim, sizes in ((1, (10**2, 10**3, 10**4, 10**6, 10**8)), (3, (10, 22, 100, 216, 465))):
        for size in sizes:
            grid, found = en.Grid(**{name: {"step": 0.1, "size": size} for name in "xyz"[:ndim]}), {}
            for method in ("arma", "stepwise"):
                with suppress(en.InputError):
                    found[method] = each(ours(SEPARABLE, grid, method), 2) / grid.size
            own, peer = found["arma"], found.get("stepwise")
            yield Row(
                f"`arma`, {ndim}-d, {grid.size:.0e} nodes",
                f"{1e9 * own:.1f} ns a node",
                f"`stepwise` {1e9 * peer:,.1f} ns a node" if peer else "past the limit of `stepwise`",
                times(peer / own) if peer else "",
                "linear",
            )


def expansion() -> Iterator[Row]:
    script = (
        "import ensemble as en; axis = {'stop': 1.0, 'size': 200}; method = en.methods.KarhunenLoeve(terms=100);"
        "en.RandomField(en.Exponential(length=1.0), en.Grid(x=axis, y=axis), method=method).modes()"
    )
    usage = process(sys.executable, "-c", script)
    dense = f"a dense matrix {megabytes(8 * 200**4)}"
    yield Row(
        "100 Karhunen-Loève modes on 200² nodes",
        f"{usage.seconds:.0f} s",
        dense,
        megabytes(usage.peak_bytes),
        "2,000 MB",
    )


def automatic() -> Iterator[Row]:
    problems = {
        "100³ separable exponential": (SEPARABLE, STUDY_GRID),
        "512² exponential": (en.Exponential(length=0.1), unit_grid(512, 2)),
        "100³ exponential": (en.Exponential(length=0.1), unit_grid(100, 3)),
        "100³ Gaussian": (en.Gaussian(length=0.1), unit_grid(100, 3)),
    }
    for case, problem in problems.items():
        chosen, found = en.RandomField(*problem).sampler.name, {}
        for method in ("arma", "stepwise", "circulant", "circulant-pair", "multiscale"):
            with suppress(en.InputError):
                found[method] = each(ours(*problem, method), 5)
        fastest = min(found, key=found.get)
        own, peer = (f"`{name}` {milliseconds(found[name])}" for name in (chosen, fastest))
        yield Row(f"`auto` on {case}", own, peer, f"{times(found[chosen] / found[fastest])} the time", "at most 1.5×")


CASES: dict[str, Callable[[], Iterator[Row]]] = {
    "noise": noise,
    "fields": fields,
    "long-lengths": long_lengths,
    "float32": single_precision,
    "scaling": scaling,
    "expansion": expansion,
    "auto": automatic,
}
