"""What MicroPython 1.24 to 1.28 offers on every ESP32, as far as firmware may rely on it."""
# ruff: noqa: SIM905

MODULES = frozenset(
    "_thread array asyncio binascii builtins cmath collections cryptolib deflate errno esp esp32 "
    "espnow framebuf gc hashlib heapq io json machine math micropython network os platform random "
    "re select socket struct sys time uctypes ulab vfs".split()
)

MATH = frozenset(
    "acos acosh asin asinh atan atan2 atanh ceil copysign cos cosh degrees e erf erfc exp expm1 "
    "fabs factorial floor fmod frexp gamma inf isclose isfinite isinf isnan ldexp lgamma log log10 "
    "log2 modf nan pi pow radians sin sinh sqrt tan tanh tau trunc".split()
)
