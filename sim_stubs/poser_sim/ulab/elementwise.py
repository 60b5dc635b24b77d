"""Functions that work element by element.

`where` is left out on purpose: it aborts the WebAssembly build of MicroPython.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy

from .array import combine, ndarray, operand, unwrap, wrap
from .dtypes import FLOAT, Raw, promote

__all__ = [
    "acos",
    "arctan2",
    "around",
    "asin",
    "atan",
    "bitwise_and",
    "bitwise_or",
    "bitwise_xor",
    "ceil",
    "clip",
    "cos",
    "degrees",
    "exp",
    "floor",
    "isfinite",
    "isinf",
    "left_shift",
    "log",
    "maximum",
    "minimum",
    "radians",
    "right_shift",
    "sin",
    "sqrt",
    "tan",
    "tanh",
]


def _floats(value: Any) -> Raw:
    values = value._a if type(value) is ndarray else operand(value)
    return values if values.dtype is FLOAT else values.astype(FLOAT)


def _result(values: Any) -> Any:
    return wrap(values) if values.ndim else values.item()


def _unary(function: Callable[[Raw], Any]) -> Callable[..., Any]:
    def apply(value: Any, /, *, out: ndarray | None = None) -> Any:
        values = function(_floats(value))
        if out is None:
            return _result(values)
        if unwrap(out).dtype is not FLOAT or out.shape != values.shape:
            raise ValueError("out must be a float array of the input's shape")
        out._a[...] = values
        return out

    return apply


def _extreme(ufunc: numpy.ufunc) -> Callable[[Any, Any], Any]:
    def apply(first: Any, second: Any, /) -> Any:
        left, right = operand(first), operand(second)
        if not (left.size and right.size):
            raise ValueError("ulab reads past an empty array here")
        if left.dtype is FLOAT and right.dtype is FLOAT:
            return _result(ufunc(left, right))
        return _result(combine(ufunc, left, right, promote(left.dtype, right.dtype))._a)

    return apply


def _bitwise(ufunc: numpy.ufunc) -> Callable[[Any, Any], ndarray]:
    def apply(first: Any, second: Any, /) -> ndarray:
        left, right = numpy.atleast_1d(operand(first), operand(second))
        dtype = promote(left.dtype, right.dtype)
        if dtype is FLOAT:
            raise ValueError("not supported for input types")
        if not (left.size and right.size):
            raise ValueError("ulab reads past an empty array here")
        return combine(ufunc, left, right, dtype)

    return apply


acos = _unary(numpy.arccos)
asin = _unary(numpy.arcsin)
atan = _unary(numpy.arctan)
ceil = _unary(numpy.ceil)
cos = _unary(numpy.cos)
degrees = _unary(numpy.degrees)
erf = _unary(numpy.vectorize(math.erf, otypes=[FLOAT]))
exp = _unary(numpy.exp)
floor = _unary(numpy.floor)
isfinite = _unary(numpy.isfinite)
isinf = _unary(numpy.isinf)
log = _unary(numpy.log)
radians = _unary(numpy.radians)
sin = _unary(numpy.sin)
sqrt = _unary(numpy.sqrt)
tan = _unary(numpy.tan)
tanh = _unary(numpy.tanh)

maximum = _extreme(numpy.maximum)
minimum = _extreme(numpy.minimum)

bitwise_and = _bitwise(numpy.bitwise_and)
bitwise_or = _bitwise(numpy.bitwise_or)
bitwise_xor = _bitwise(numpy.bitwise_xor)
left_shift = _bitwise(numpy.left_shift)
right_shift = _bitwise(numpy.right_shift)


def arctan2(y: Any, x: Any, /) -> Any:
    return _result(numpy.arctan2(_floats(y), _floats(x)))


def around(source: ndarray, /, *, decimals: int = 0) -> ndarray:
    scaled = unwrap(source).astype(float) * 10.0**decimals
    rounded = numpy.trunc(scaled + numpy.copysign(0.5, scaled))
    return wrap((rounded / 10.0**decimals).astype(FLOAT))


def clip(source: Any, low: Any, high: Any, /) -> Any:
    return maximum(low, minimum(source, high))
