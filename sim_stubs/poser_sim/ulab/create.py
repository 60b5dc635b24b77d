"""Functions that make or rearrange arrays."""

import math
from typing import Any

import numpy

from .array import as_stored, from_iterable, ndarray, unwrap, wrap
from .dtypes import BOOL, FLOAT, INT16, UINT16, from_code

__all__ = [
    "arange",
    "array",
    "asarray",
    "compress",
    "concatenate",
    "diag",
    "empty",
    "eye",
    "flip",
    "frombuffer",
    "full",
    "linspace",
    "ndarray",
    "nonzero",
    "ones",
    "roll",
    "take",
    "zeros",
]

_FLOAT = ord("f")
CONSTANTS: dict[str, object] = {
    "bool": ord("?"),
    "uint8": ord("B"),
    "int8": ord("b"),
    "uint16": ord("H"),
    "int16": ord("h"),
    "float": _FLOAT,
    "e": float(numpy.float32(math.e)),
    "pi": float(numpy.float32(math.pi)),
    "inf": math.inf,
    "nan": math.nan,
}


def array(items: Any, /, *, dtype: int = _FLOAT) -> ndarray:
    if dtype == _FLOAT and type(items) is not ndarray:
        return wrap(from_iterable(items, FLOAT))
    return ndarray(items, dtype=dtype)


def asarray(items: Any, /, *, dtype: int | None = None) -> ndarray:
    if type(items) is ndarray and dtype in (None, items.dtype):
        return items
    return ndarray(items, dtype=dtype or _FLOAT)


def zeros(shape: Any, /, *, dtype: int = _FLOAT) -> ndarray:
    values = numpy.zeros(shape, from_code(dtype))
    if not 0 < values.ndim <= 2:
        raise TypeError("too many dimensions")
    return wrap(values)


empty = zeros


def full(shape: Any, value: float, /, *, dtype: int = _FLOAT) -> ndarray:
    result = zeros(shape, dtype=dtype)
    result._a.fill(value if dtype == _FLOAT else from_iterable([value], from_code(dtype))[0])
    return result


def ones(shape: Any, /, *, dtype: int = _FLOAT) -> ndarray:
    return full(shape, 1, dtype=dtype)


def eye(rows: int, /, *, M: int | None = None, k: int = 0, dtype: int = _FLOAT) -> ndarray:
    return wrap(numpy.eye(rows, M, k, from_code(dtype)))


def arange(*limits: float, dtype: int | None = None) -> ndarray:
    if not 1 <= len(limits) <= 3:
        raise TypeError("arange takes a start, a stop and a step")
    natural = INT16 if all(type(limit) is int for limit in limits) else FLOAT
    return wrap(numpy.arange(*limits).astype(from_code(dtype) if dtype else natural))


def linspace(start: float, stop: float, /, num: int = 50, *, endpoint: bool = True) -> ndarray:
    if num < 2:
        raise ValueError("number of points must be at least 2")
    return wrap(numpy.linspace(start, stop, num, endpoint).astype(FLOAT))


def frombuffer(buffer: Any, /, *, dtype: int = _FLOAT, count: int = -1, offset: int = 0) -> ndarray:
    kind = from_code(dtype)
    if type(buffer) is ndarray:
        buffer = buffer._a
    # ulab checks this even when `count` stops short of the end.
    if (memoryview(buffer).nbytes - offset) % kind.itemsize:
        raise ValueError("buffer size must be a multiple of element size")
    if count == 0:
        raise ValueError("ulab reads the whole buffer when count is 0")
    return wrap(numpy.frombuffer(buffer, kind, count, offset))


def concatenate(arrays: tuple[ndarray, ...], /, *, axis: int = 0) -> ndarray:
    if type(arrays) is not tuple:
        raise TypeError("first argument must be a tuple of ndarrays")
    parts = [as_stored(unwrap(part)) for part in arrays]
    if any(part.dtype is not parts[0].dtype for part in parts):
        raise ValueError("input arrays are not compatible")
    return wrap(numpy.concatenate(parts, axis))


def diag(source: ndarray, /, *, k: int = 0) -> ndarray:
    return wrap(numpy.diag(as_stored(unwrap(source)), k).copy())


def flip(source: ndarray, /, *, axis: int | None = None) -> ndarray:
    values = unwrap(source)
    if axis is None:
        return wrap(as_stored(values).flatten()[::-1])
    return wrap(numpy.flip(values, axis))


def roll(source: ndarray, shift: int, /, *, axis: int | None = None) -> ndarray:
    values = as_stored(unwrap(source))
    if not values.size:
        raise ValueError("ulab divides by zero when it rolls an empty array")
    if shift < 0 and shift % (values.size if axis is None else values.shape[axis]) == 0:
        raise ValueError("ulab writes past the end of an array that rolls left by its whole length")
    return wrap(numpy.roll(values, shift, axis))


def take(source: ndarray, indices: Any, /, *, axis: int | None = None, out: Any = None) -> ndarray:
    values = as_stored(unwrap(source))
    if axis is None and values.ndim > 1:
        raise ValueError("ulab's take is wrong on a matrix without axis=")
    chosen = indices._a if type(indices) is ndarray else numpy.array(indices)
    if chosen.ndim != 1 or (chosen.size and chosen.dtype.kind not in "iu"):
        raise TypeError("indices must be a flat sequence of integers")
    try:
        taken = values.take(chosen.astype(numpy.intp), axis)
    except IndexError:
        raise ValueError("index out of range") from None
    if out is None:
        return wrap(taken)
    if unwrap(out).dtype is not taken.dtype or out.shape != taken.shape:
        raise ValueError("out must have the result's dtype and shape")
    out._a[...] = taken
    return out


def compress(mask: ndarray, source: ndarray, /, *, axis: int | None = None) -> ndarray:
    values, keep = as_stored(unwrap(source)), unwrap(mask)
    if keep.shape != (values.size if axis is None else values.shape[axis],):
        raise ValueError("wrong length of condition array")
    return wrap(values.compress(keep.astype(BOOL), axis))


def nonzero(source: ndarray, /) -> tuple[ndarray, ...]:
    return tuple(wrap(indices.astype(UINT16)) for indices in unwrap(source).nonzero())
