"""ulab's six element types, and its rules for mixing and converting them."""

from typing import Any

import numpy

Raw = numpy.ndarray[Any, Any]
Dtype = numpy.dtype[Any]

BOOL, UINT8, INT8, UINT16, INT16, FLOAT = map(numpy.dtype, "?BbHhf")
_BY_CODE = {ord(dtype.char): dtype for dtype in (BOOL, UINT8, INT8, UINT16, INT16, FLOAT)}


def from_code(code: int) -> Dtype:
    """In ulab a dtype is the character code of its `struct` letter."""
    if type(code) is not int or code not in _BY_CODE:
        raise TypeError("data type not understood")
    return _BY_CODE[code]


def of_integer(value: int, other: Dtype | None = None) -> Dtype:
    """The type that a plain integer takes beside an array: the smallest that holds it."""
    if not -(2**31) <= value < 2**31:
        raise OverflowError("overflow converting long int to machine word")
    if not -32768 <= value <= 65535:
        return FLOAT
    if value > 32767 and other is not FLOAT:
        raise TypeError(f"ulab takes {value} as a float before 6.7.7, and as a uint16 since")
    if value < 0 or other is INT8 or other is INT16:
        return INT8 if -128 <= value < 128 else INT16
    return UINT8 if value < 256 else UINT16


def promote(left: Dtype, right: Dtype) -> Dtype:
    """The type of a sum, difference or product."""
    if left is FLOAT or right is FLOAT:
        return FLOAT
    kinds = {left.char, right.char} - {"?"}
    if len(kinds) < 2:
        if kinds == {"b"} and left is not right:
            return INT16
        return numpy.dtype(kinds.pop()) if kinds else UINT8
    if kinds == {"b", "H"}:
        raise TypeError("ulab's operators disagree on the type of int8 with uint16")
    if "H" in kinds:
        return UINT16 if "B" in kinds else FLOAT
    return INT16


def convert(values: Raw, dtype: Dtype) -> Raw:
    """Copy to another type. Floats round half away from zero, and integers wrap."""
    if dtype is BOOL and values.dtype is not BOOL:
        raise TypeError("ulab does not convert arrays to bool reliably: compare with 0")
    if values.dtype is FLOAT and dtype is not FLOAT:
        wide = values.astype(float)
        values = numpy.trunc(wide + numpy.copysign(0.5, wide)).astype(numpy.int64)
    return values.astype(dtype, order="C")
