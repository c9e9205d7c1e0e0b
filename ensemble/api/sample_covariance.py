"""The sample covariance between all nodes of an ensemble, as a lazy object."""

import logging
import math
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ensemble.api.external_order import restacked
from ensemble.api.sample_covariance_input import Frame, along_template, coordinates_along, real_array
from ensemble.core.errors import InputError, shown, within
from ensemble.core.labelled import LabelledArray
from ensemble.core.machine import require_memory
from ensemble.core.parameters import checked, positive, several, whole
from ensemble.core.wording import by, counted, listed
from ensemble.domains.alignment import is_labelled
from ensemble.execution.external_job import ExternalVariable
from ensemble.execution.external_rows import ExternalRows
from ensemble.execution.passes import PairedRows, run_pass
from ensemble.io.reading.cf import ValidValues
from ensemble.numerics.arrays import Array, slabs
from ensemble.reductions.labelling import dataset
from ensemble.reductions.options import taper_model
from ensemble.reductions.reduction import Results
from ensemble.reductions.sample_covariance import maps
from ensemble.reductions.sample_covariance.covariance_products import Taper
from ensemble.reductions.sample_covariance.model_of_field import Known
from ensemble.reductions.sample_covariance.passes import Rows
from ensemble.reductions.sample_covariance.results import Analysis
from ensemble.reductions.sample_covariance.sample import Sample
from ensemble.reductions.variable_names import one_variable

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

log = logging.getLogger("ensemble")

# One pass multiplies vectors of about this many values in all.
_VECTOR_VALUES = 2**23
# For each node: the maps and their errors, twice while they are labelled.
_BYTES_OF_A_MAP = 80
_WINDOW = "Give en.sample_covariance a window of the lazy fields"


class SampleCovariance:
    """The covariance between all nodes, about the ensemble mean and over n − 1. The matrix is never formed.

    `Ensemble.sample_covariance`, `Run.sample_covariance` and `ensemble.sample_covariance` return one. Each method
    passes over the realizations, on the active `distributed.Client` if there is one, and otherwise on threads. Results
    for several variables are called ``NAME_covariance`` and so on.
    """

    # So that NumPy leaves `array @ covariance` to this class.
    __array_ufunc__ = None

    def __init__(
        self, rows: Rows, frame: Frame, scramblings: int, model: Callable[[], Known], taper: Any, weights: Any
    ) -> None:
        require_memory(_BYTES_OF_A_MAP * rows.size, "a sample covariance, which takes whole realizations", _WINDOW)
        of_members, of_nodes = frame.weights(weights)
        tapering = None if taper is None else Taper.of(checked("taper", taper_model, taper), frame.find_space())
        self._frame = frame
        self._sample = Sample(rows, run_pass, scramblings, of_members, of_nodes, tapering)
        self._analysis = Analysis(self._sample, frame.layout, model)
        self._has_warned = False

    @property
    def shape(self) -> tuple[int, int]:
        """Of the matrix. It counts the masked nodes too, and the nodes once for each variable."""
        return self._sample.size, self._sample.size

    def __repr__(self) -> str:
        layout = self._frame.layout
        variables = f" of {listed(list(layout.variables))}" if layout.variables else ""
        nodes = by([self._frame.nodes.sizes[dim] for dim in reversed(self._frame.dims)] or [1])
        taper = ", with a taper" if self._sample.taper else ""
        count = counted(self._sample.count, "realization")
        return f"Sample covariance{variables} between {nodes} nodes, from {count}{taper}"

    def _dataset(self, results: Results) -> xr.Dataset:
        for name in results.variables.keys() & results.coordinates.keys():
            raise InputError(f"has a coordinate called '{name}', as a result is. Rename it.", "the data")
        ordered = dataset(results).transpose(..., *self._frame.dims, missing_dims="ignore")
        return restacked(ordered.copy(deep=True), self._frame.stacked)

    def at(
        self, place: Mapping[Hashable, Any] | None = None, /, *, variable: str | None = None, **coordinates: Any
    ) -> xr.Dataset:
        """The covariance and the correlation of one node with all, in one pass.

        Parameters
        ----------
        place : dict, optional
            The coordinates, if their names cannot be arguments.
        variable : str, optional
            Which of several variables is taken at the node. By default, the first.
        **coordinates
            A value along each dimension, such as ``x=3.0, y=1.0``. The nearest node is taken.

        Returns
        -------
        xarray.Dataset
            `covariance` and `correlation`, each with ``*_stderr``, and with the model's ``*_target`` if that is known.
            The coordinates ``place_x`` and so on are the node's. Where values are missing, `count` has the pairs.

        Examples
        --------
        >>> import ensemble as en
        >>> members = en.Ensemble(en.RandomField(en.Exponential(length=2), en.Grid(x=range(5))), 100, seed=1)
        >>> print(members.sample_covariance().at(x=2.2).correlation_target.values.round(2))
        [0.37 0.61 1.   0.61 0.37]
        """
        layout = self._frame.layout
        if not isinstance(place, Mapping | None):
            raise InputError(
                f"is {shown(place)}. Name each coordinate, as in at({layout.place_names[-1]}=1.0).", "the place"
            )
        number = 0
        if variable is not None:
            number = layout.variables.index(
                checked("variable", lambda name: one_variable(name, layout.variables), variable)
            )
        node, outside = layout.nearest({**(place or {}), **coordinates})
        where = layout.place_of(node)
        described = ", ".join(f"{name} = {along.values}" for name, along in where.items())
        if outside:
            log.warning("The place is outside the nodes along %s. The nearest is at %s.", outside[0], described)
        values = np.array([number * layout.nodes + node])
        if not self._analysis.has_values(values)[0]:
            raise InputError(f"is nearest to the node at {described}, which is masked. Give another.", "the place")
        results = self._analysis.with_values(values)
        results.coordinates |= {f"place_{name}": along for name, along in where.items()}
        if layout.variables:
            results.attributes["place_variable"] = layout.variables[number]
        return self._dataset(results)

    def cross(self, other: Any) -> xr.Dataset:
        """The covariance and the correlation of each node with something else of each realization, in one pass.

        Parameters
        ----------
        other : xarray.DataArray or xarray.Dataset
            Along the realizations, such as a model's outputs. Those that are NaN are left out. As in `xarray.cov`, a
            dimension of the nodes pairs each node with the value there, and any further dimension is kept.

        Returns
        -------
        xarray.Dataset
            `covariance` and `correlation`, each with ``*_stderr``. A Dataset gives ``NAME_covariance`` and so on.

        Examples
        --------
        >>> import ensemble as en
        >>> members = en.Ensemble(en.RandomField(en.Exponential(length=2), en.Grid(x=range(5))), 100, seed=1)
        >>> outputs = members.map(lambda k: 3 * k.values[0])
        >>> round(members.sample_covariance().cross(outputs).correlation.values[0].item(), 6)
        1.0
        """
        if not isinstance(other, Mapping):
            with within("other"):
                return self._dataset(self._cross(other))
        joined = Results()
        for name, array in other.items():
            with within(f"other.{name}"):
                results = self._cross(array)
            joined.variables |= {f"{name}_{key}": values for key, values in results.variables.items()}
            joined.coordinates |= results.coordinates
            joined.attributes |= results.attributes
        if not other:
            raise InputError("is empty. Give something along the realizations.", "other")
        return self._dataset(joined)

    def _along_members(self, other: object) -> xr.DataArray:
        members = self._frame.members
        if not is_labelled(other):
            if not isinstance(other, np.ndarray | list | tuple) or np.shape(other) != members.shape:
                raise InputError(f"is {shown(other)}. Give a DataArray along {listed(list(map(str, members.dims)))}.")
            other = xr.DataArray(np.asarray(other), dims=members.dims)
        array = real_array(other)
        if hasattr(other, "iloc") and members.ndim == 1:  # its rows are the realizations, whatever its index is called
            array = array.rename({array.dims[0]: members.dims[0]})
        shared = [dim for dim in members.dims if dim in array.dims]
        if not shared:
            raise InputError(
                f"has the dimensions {array.dims}, and not {shown(members.dims[0])}. Rename the one that counts its "
                "realizations."
            )
        if not set(array.dims) & set(self._frame.dims):  # then it is read whole
            needed = _BYTES_OF_A_MAP * array.size / members.size * self._sample.size
            require_memory(24 * array.size + needed, "the maps", "Select fewer of its values", "")
        array = along_template(array, members, shared)
        return array.expand_dims({dim: size for dim, size in members.sizes.items() if dim not in shared})

    def _cross(self, other: object) -> Results:
        frame = self._frame
        sample = self._sample
        array = self._along_members(other)
        further = [dim for dim in array.dims if dim not in (*frame.members.dims, *frame.dims)]
        sizes = {dim: array.sizes[dim] for dim in further}
        if any(dim in frame.dims for dim in array.dims):
            computed = self._node_by_node(array, further)
        else:
            columns = math.prod(sizes.values())
            values = array.transpose(*frame.members.dims, *further).values
            numbers = np.asarray(ValidValues.of(array).blank_others(values), float).reshape(sample.count, columns)
            computed = sample.allowing_gaps(lambda: maps.with_numbers(sample, numbers))
        arrays = computed._asdict()
        count = arrays.pop("pairs")
        results = self._analysis.labelled_maps(arrays, sizes, array.attrs.get("units"), count)
        results.attributes.pop("taper", None)
        for name, along in coordinates_along(array, further, has_scalars=False).items():
            if name in further and name in results.coordinates:
                raise InputError(f"has the dimension {shown(name)}, which is a coordinate of the nodes. Rename it.")
            results.coordinates[f"other_{name}" if name in results.coordinates else name] = along
        return results

    def _node_by_node(self, array: xr.DataArray, further: list[Hashable]) -> maps.Maps:
        frame = self._frame
        shared = [dim for dim in frame.layout.dims if dim in array.dims]
        array = along_template(array, frame.nodes, shared)
        array = array.expand_dims({dim: size for dim, size in frame.nodes.sizes.items() if dim not in shared})
        shape = [array.sizes[dim] for dim in further]
        require_memory(
            _BYTES_OF_A_MAP * math.prod(shape) * self._sample.size, "the maps", "Select fewer of its values", ""
        )
        parts = []
        for index in np.ndindex(*shape):
            source = ExternalVariable(
                array.variable.isel(dict(zip(further, index, strict=True))), ValidValues.of(array)
            )
            rows = PairedRows(self._sample.rows, ExternalRows((source,), frame.members.dims, frame.layout.dims))
            paired = Sample(rows, run_pass, self._sample.scramblings, self._sample.weights)
            parts.append(paired.allowing_gaps(partial(maps.between_halves, paired)))
        return maps.joined(parts)

    def _times(self, vectors: Array) -> Array:
        """The rows may be NaN at nodes that have no covariance. The products are zero there."""
        sample = self._sample
        if sample.taper:
            sample.taper.check_affordable()
        require_memory(24 * vectors.size, "the products", "Give fewer vectors at a time", "the array")
        is_known = np.isfinite(vectors).all(axis=0)

        def multiply() -> Array:
            if (sample.exists & ~is_known).any():
                raise InputError(
                    "is NaN or infinite at nodes that have values. Fill those, as with .fillna(0).", "the array"
                )
            known = np.where(is_known, vectors, 0.0)
            return np.vstack([sample.times(known[rows]).images for rows in slabs(known.shape, _VECTOR_VALUES)])

        products = sample.allowing_gaps(multiply)
        if not self._has_warned:
            self._has_warned = bool(sample.warn_of_gaps())
        return products

    def __matmul__(self, array: Any) -> Any:
        """The product with a DataArray on the nodes, in one pass. Weights on the nodes play no part.

        Parameters
        ----------
        array : xarray.DataArray or xarray.Dataset
            Further dimensions are kept. Several variables take a Dataset, and those that it lacks count as zero.

        Examples
        --------
        >>> import ensemble as en
        >>> members = en.Ensemble(en.RandomField(en.Exponential(length=2), en.Grid(x=range(5))), 100, seed=1)
        >>> (members.sample_covariance() @ members[:3]).dims
        ('realization', 'x')
        """
        frame = self._frame
        layout = frame.layout
        with within("the array"):
            given = [frame.on_nodes(each, False) for each in frame.by_variable(array, frame.nodes)]
            try:
                parts = xr.broadcast(*xr.align(*given, join="exact"), exclude=layout.dims)
            except ValueError:
                raise InputError("has variables with unlike labels along a further dimension. Align them.") from None
        further = [dim for dim in parts[0].dims if dim not in layout.dims]
        rows = [part.transpose(*further, *layout.dims).values.reshape(-1, layout.nodes) for part in parts]
        products = self._times(np.hstack(rows, dtype=float))
        products[:, ~self._sample.exists] = np.nan
        shaped = products.reshape(*(parts[0].sizes[dim] for dim in further), -1)
        arrays = self._analysis.on_nodes("product", shaped, tuple(further))
        labels = coordinates_along(parts[0], further, has_scalars=False) | dict(layout.coordinates)
        result = self._dataset(Results(arrays, labels))
        if layout.variables:
            return result.rename({f"{name}_product": name for name in layout.variables})
        return result["product"].rename(getattr(array, "name", None))

    def __rmatmul__(self, array: Any) -> Any:
        return self @ array

    @property
    def operator(self) -> "LinearOperator[np.float64]":
        """The matrix as a SciPy `LinearOperator`. A product is one pass, so give many vectors at a time if you can.

        Its vectors are realizations as `ravel` flattens them, one variable after another. Masked nodes have zeros.
        """
        from scipy.sparse.linalg import LinearOperator

        layout = self._frame.layout
        order = np.arange(self._sample.size).reshape(-1, *layout.shape)
        order = order.transpose(0, *(1 + layout.dims.index(dim) for dim in self._frame.dims)).ravel()

        def multiply(columns: Any) -> Any:
            columns = np.asarray(columns).reshape(len(order), -1)
            if columns.dtype.kind == "c":
                real, imaginary = np.hsplit(multiply(np.hstack([columns.real, columns.imag])), 2)
                return real + 1j * imaginary
            vectors = np.empty(columns.shape[::-1])
            vectors[:, order] = columns.T
            return self._times(vectors)[:, order].T

        products: Any = dict.fromkeys(("matvec", "rmatvec", "matmat", "rmatmat"), multiply)
        return LinearOperator(self.shape, dtype=np.float64, **products)

    def eofs(self, modes: int = 10, *, tolerance: float | None = None) -> xr.Dataset:
        """The leading eigenvalues and eigenvectors: empirical orthogonal functions, or principal components.

        Parameters
        ----------
        modes : int, default 10
            How many.
        tolerance : float, optional
            The `residual` to reach. By default it is 1e-6 for a small ensemble. A large one takes as few passes as
            bring its eigenvalues within 1e-3.

        Returns
        -------
        xarray.Dataset
            ``eigenvalue(mode)``, ``eof(mode, ...)`` of unit norm under any weights, ``score(realization, mode)``,
            `variance_fraction` and `residual`. `eigenvalue_stderr` and `eof_stderr` are the sampling errors. With a
            model, `eigenvalue_target` and `eof_target` are its own, and `overlap` is the cosine between the two modes.

        Examples
        --------
        >>> import ensemble as en
        >>> members = en.Ensemble(en.RandomField(en.Exponential(length=2), en.Grid(x=range(5))), 100, seed=1)
        >>> eofs = members.sample_covariance().eofs(2)
        >>> eofs.eof.shape, eofs.score.shape, bool(eofs.overlap[0] > 0.9)
        ((2, 5), (100, 2), True)
        """
        count = checked("modes", whole(1), modes)
        tolerance = None if tolerance is None else checked("tolerance", positive, tolerance)
        members = self._frame.members
        if "mode" in (*members.dims, *self._frame.layout.coordinates, *self._frame.dims):
            raise InputError("has a dimension or a coordinate called 'mode', as the EOFs have. Rename it.", "the data")
        results = self._analysis.eofs(count, tolerance)
        _, scores, attributes = results.variables["score"]
        dims: Any = (*members.dims, "mode")
        results.variables["score"] = LabelledArray(dims, scores.reshape(*members.shape, count), attributes)
        results.coordinates |= coordinates_along(members, members.dims, has_scalars=False)
        return self._dataset(results)

    def convergence(self, samples: Any = None) -> xr.Dataset:
        """The error of the whole matrix against the number of realizations.

        The error is against the model. Where that is not known, it comes from the difference between two halves of the
        realizations, and the attribute `norms_reference` says "halves".

        Parameters
        ----------
        samples : list of int, optional
            The numbers of first realizations to take. By default all, a half, a quarter and so on.

        Returns
        -------
        xarray.Dataset
            `frobenius_error`, `frobenius_expected` and `spectral_error` along `samples`, each over that norm of the
            model's matrix. They are estimates, whose own errors are ``*_stderr`` and `spectral_error_residual`. The
            attributes `frobenius_rate` and `spectral_rate` are the fitted p in error ∝ n⁻ᵖ.

        Examples
        --------
        >>> import ensemble as en
        >>> members = en.Ensemble(en.RandomField(en.Exponential(length=2), en.Grid(x=range(5))), 1000, seed=1)
        >>> print(members.sample_covariance().convergence(samples=[100, 1000]).frobenius_expected.values.round(2))
        [0.2  0.06]
        """
        counts = None if samples is None else checked("samples", several(whole(2)), getattr(samples, "values", samples))
        return dataset(self._analysis.convergence(counts))


def analysis_of(covariance: SampleCovariance) -> Analysis:
    """What lies behind it. It is a function, so that users see no such attribute."""
    return covariance._analysis
