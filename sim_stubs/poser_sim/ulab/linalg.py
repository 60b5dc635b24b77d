"""Matrix functions, with ulab's absolute tolerances."""

import math
from typing import Any

import numpy

from .array import ndarray, unwrap, wrap
from .dtypes import FLOAT, Raw

__all__ = ["cholesky", "det", "inv", "norm"]

_EPSILON = 1.2e-7


def dot(first: ndarray, second: ndarray, /) -> Any:
    if type(first) is not ndarray or type(second) is not ndarray:
        raise TypeError("arguments must be ndarrays")
    left, right = first._a, second._a
    if not (left.size and right.size):
        raise ValueError("ulab's dot is unreliable on empty arrays")
    if left.dtype is not FLOAT:
        left = left.astype(FLOAT)
    if right.dtype is not FLOAT:
        right = right.astype(FLOAT)
    product = left.dot(right)
    return wrap(product) if product.ndim else float(product)


def _square(matrix: ndarray) -> Raw:
    values = unwrap(matrix)
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        raise ValueError("input must be square matrix")
    return values.astype(FLOAT)


def _eliminate(rows: Raw) -> int:
    """Make the leading square diagonal. Returns the sign of the row swaps, or 0 if singular.

    Like ulab, it takes the first pivot that is not tiny, rather than the largest.
    """
    sign = 1
    for column in range(len(rows)):
        usable = numpy.flatnonzero(~(abs(rows[column:, column]) < _EPSILON))
        if not usable.size:
            return 0
        if usable[0]:
            other = column + usable[0]
            rows[[column, other]] = rows[[other, column]]
            sign = -sign
        factors = rows[:, column] / rows[column, column]
        factors[column] = 0
        rows -= numpy.outer(factors, rows[column])
    return sign


def inv(matrix: ndarray, /) -> ndarray:
    values = _square(matrix)
    size = len(values)
    rows = numpy.hstack((values, numpy.eye(size, dtype=FLOAT)))
    if not _eliminate(rows):
        raise ValueError("input matrix is singular")
    return wrap(rows[:, size:] / rows.diagonal()[:, None])


def det(matrix: ndarray, /) -> float:
    rows = _square(matrix)
    return _eliminate(rows) * float(rows.diagonal().prod())


def cholesky(matrix: ndarray, /) -> ndarray:
    values = _square(matrix)
    if (values - values.T).max() > _EPSILON:
        raise ValueError("input matrix is asymmetric")
    # Not numpy's, which works in doubles and so accepts matrices that a board refuses.
    for column in range(len(values)):
        below = values[column:, column]
        if column:
            below -= values[column:, :column].dot(values[column, :column])
            values[:column, column] = 0
        pivot = float(below[0])
        if pivot <= 0:
            raise ValueError("matrix is not positive definite")
        below /= math.sqrt(pivot)
    return wrap(values)


def norm(source: ndarray, /, *, axis: int | None = None) -> Any:
    values = unwrap(source).astype(FLOAT)
    lengths = numpy.sqrt((values * values).sum(axis))
    return wrap(lengths) if lengths.ndim else float(lengths)


def cho_solve(lower: ndarray, vector: ndarray, /) -> ndarray:
    factor, values = _square(lower), unwrap(vector).astype(FLOAT)
    if values.shape != (len(factor),):
        raise ValueError("the right-hand side must be a vector of the matrix's size")
    factor = numpy.tril(factor)
    return wrap(numpy.linalg.solve(factor.T, numpy.linalg.solve(factor, values)))
