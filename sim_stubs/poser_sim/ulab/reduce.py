"""Functions that work along an axis."""

from typing import Any

import numpy

from .array import as_stored, ndarray, operand, unwrap, wrap
from .dtypes import FLOAT, INT16, UINT16, Raw

__all__ = [
    "all",
    "any",
    "argmax",
    "argmin",
    "argsort",
    "convolve",
    "diff",
    "max",
    "mean",
    "median",
    "min",
    "sort",
    "std",
    "sum",
    "trace",
]


def _values(source: Any) -> Raw:
    values = source._a if type(source) is ndarray else operand(source)
    if not values.ndim:
        raise TypeError("input must be tuple, list, range, or ndarray")
    return as_stored(values)


def _result(values: Any) -> Any:
    return wrap(values) if values.ndim else values.item()


def sum(source: Any, /, axis: int | None = None) -> Any:
    values = _values(source)
    # Along an axis, integers keep their type, and wrap.
    keep = axis is not None or values.dtype is FLOAT
    return _result(numpy.add.reduce(values, axis, values.dtype if keep else numpy.int64))


def mean(source: Any, /, axis: int | None = None) -> Any:
    values = _values(source)
    return _result(values.mean(axis, FLOAT)) if values.size else 0.0


def std(source: Any, /, axis: int | None = None, *, ddof: int = 0) -> Any:
    values = _values(source)
    return _result(values.std(axis, FLOAT, ddof=ddof)) if values.size > ddof else 0.0


def median(source: ndarray, /, *, axis: int | None = None) -> Any:
    return _result(numpy.median(unwrap(source).astype(FLOAT), axis))


def max(source: Any, /, axis: int | None = None) -> Any:
    return _result(numpy.maximum.reduce(_values(source), axis))


def min(source: Any, /, axis: int | None = None) -> Any:
    return _result(numpy.minimum.reduce(_values(source), axis))


def argmax(source: Any, /, axis: int | None = None) -> Any:
    found = _values(source).argmax(axis)
    return wrap(found.astype(INT16)) if found.ndim else int(found)


def argmin(source: Any, /, axis: int | None = None) -> Any:
    found = _values(source).argmin(axis)
    return wrap(found.astype(INT16)) if found.ndim else int(found)


def all(source: Any, /, *, axis: int | None = None) -> Any:
    return _result(_values(source).all(axis))


def any(source: Any, /, *, axis: int | None = None) -> Any:
    return _result(_values(source).any(axis))


def sort(source: ndarray, /, *, axis: int | None = None) -> ndarray:
    return wrap(numpy.sort(unwrap(source), axis))


def argsort(source: ndarray, /, *, axis: int | None = None) -> ndarray:
    """Equal values come in no promised order, as from ulab's heapsort."""
    if axis is None:
        raise NotImplementedError("argsort is not implemented for flattened arrays")
    return wrap(unwrap(source).argsort(axis, kind="heapsort").astype(UINT16))


def diff(source: ndarray, /, *, n: int = 1, axis: int = -1) -> ndarray:
    values = as_stored(unwrap(source))
    if not 0 <= n <= 9 or n > values.shape[axis]:
        raise ValueError("differentiation order out of range")
    return wrap(numpy.diff(values, n, axis))


def convolve(first: ndarray, second: ndarray, /) -> ndarray:
    return wrap(numpy.convolve(unwrap(first).astype(FLOAT), unwrap(second).astype(FLOAT)))


def trace(source: ndarray, /) -> Any:
    values = unwrap(source)
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        raise ValueError("input must be square matrix")
    return values.trace().item()
