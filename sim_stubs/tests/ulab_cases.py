"""Cases that run on both the stand-in and real ulab. This file is valid MicroPython."""

from ulab import numpy as np
from ulab import scipy

# Each gives the same value, shape and dtype on both.
SAME = """
f + f; f - 1; 2 * f; 1 / f; f ** 2; 2 ** u[2:]; f // 2; u // 3; -f; +f; abs(f); abs(i); -u; ~u; ~b
f + [1, 2, 3]; f * True; m + m[0]; m[:, :1] * m[0]; m.T - m; u + u; u * 2; u * 300; u - 201
300 - u; 1 - i; i * 200; 1 - b; b + b; b * f; u / 3.0; u + 70000; w + u; w - 1; s + s; s + u; s + b
w[:2] + i; e + 1; np.zeros((0, 2)) + 1.0; e > 0
f > 2; f <= 1.5; u == 100; u != w; m >= m.T; b & b; b | (f > 3); b ^ b; u & 15; u | w; b & u
f[0]; f[-1]; u[0]; b[1]; m[1, 0]; m[1]; m[:, 1]; m[::-1]; f[1:]; f[::2]; f[5:]; f[b]; m[0][1]
list(f); list(b); [row.tolist() for row in m]; len(m); bool(e); bool(np.zeros(1)); 2 in m[0]
m.T; m.transpose(); m.flatten(); m.flatten(order="F"); m.T.reshape((4,)); m.reshape((-1, 1))
m.copy(); b.copy(); m.size; m.shape; u.itemsize; bytes(w.tobytes()); bytes(u); b.tolist()
b.reshape((3, 1)); (m > 1).T.reshape((4,)); b.flatten(); b[1:]; (m > 1).T; f.dtype == np.float
b.dtype == np.bool; bytes(m > 1)
np.array(u); np.array(b); np.array(f, dtype=np.int16); np.array(w, dtype=np.uint8)
np.array([300, -1], dtype=np.uint8); np.array([2, 0], dtype=np.bool); np.array(b"ab"); np.array([])
np.array(((1, 2.5), (3, 4))); np.array([f, f]); np.array(range(3)); np.asarray(u); np.ndarray([1])
np.zeros((2, 3)); np.ones(2, dtype=np.uint8); np.full((2, 1), 3); np.eye(2, M=3); np.empty(2)
np.arange(3); np.arange(0, 1, 0.25); np.arange(3, dtype=np.float); np.linspace(0, 1, 3)
np.linspace(0, 1, num=4, endpoint=False); np.frombuffer(b"abcde", dtype=np.uint16, offset=1)
np.frombuffer(b"abc", dtype=np.uint8, count=2); np.concatenate((f, f)); np.concatenate((b, b))
np.concatenate((m, m), axis=1); np.diag(f); np.diag(m); np.flip(f); np.flip(m, axis=1)
np.roll(f, 0); np.roll(f, 3); np.roll(f, 4); np.roll(f, -4)
np.roll(f, 1); np.take(f, [0, -1]); np.take(u, u[2:] - 1); np.take(m, [1], axis=1); np.take(b, [0])
np.compress(b, f); np.nonzero(b); np.nonzero(m); np.nonzero(f > 9)
np.sum(f); np.sum(u); np.sum(b); np.sum(e); np.sum(m, axis=0); np.sum(n, axis=0); np.sum(f, axis=0)
np.sum(n > 1, axis=1); np.mean(u); np.mean(n, axis=0); np.std(f); np.median(f); np.trace(m)
np.max(f); np.min(u); np.max(b); np.max(n, axis=1); np.min(m, axis=0); np.argmax(m); np.argmin(f)
np.argmax(np.ones(3)); np.argmax(m, axis=0); np.argmin(m.T, axis=1); np.argmax(m.T); np.argmax(b)
np.any(b); np.all(b); np.all(m > 1, axis=0); np.sort(f); np.sort(m, axis=0); np.argsort(f, axis=0)
np.diff(f); np.diff(u); np.diff(b); np.diff(m, axis=0); np.diff(f[:1]); np.convolve(f, f)
np.sqrt(f); np.sqrt(4); np.exp(m); np.log(u); np.sin(f); np.cos(f); np.tan(f); np.tanh(f)
np.asin(f / 4); np.acos(f / 4); np.atan(f); np.arctan2(f, 2); np.degrees(f); np.radians(f)
np.floor(f); np.ceil(f); np.around(f); np.isfinite(f / 0); np.isinf(f / 0); np.exp(f, out=f)
np.maximum(f, 2); np.minimum(u, 150); np.maximum(1, 2); np.maximum(b, u); np.minimum(m, m[0])
np.clip(f, 0, 2); np.clip(u, 5, 150); scipy.special.erf(f); np.pi; np.e
np.bitwise_and(u, 300); np.bitwise_or(u, w); np.bitwise_xor(u, u); np.left_shift(u, 1)
np.right_shift(w, 4); np.dot(f, f); np.dot(m, m); np.dot(m, m[0]); np.dot(m[0], m); np.dot(n, n.T)
np.linalg.inv(m); np.linalg.inv(m[::-1] - 3); np.linalg.det(m); np.linalg.det(m * 1e-20)
np.linalg.norm(f); np.linalg.cholesky(np.dot(m, m.T)); scipy.linalg.cho_solve(m * np.eye(2), m[0])
"""

# Each leaves the same arrays behind on both.
SAME_EFFECT = """
f[0] = 9; f[:] = 1; f[1:] = [7, 8]; f[b] = 0; f[b] = f[:2].copy(); m[1] = f[:2]; m[:, 0] = 5
m.T[0, 1] = 9; m[0][1] = 9; m.reshape((4,))[0] = 9; m.T.reshape((4,))[0] = 9; m.flatten()[0] = 9
u[0] = 1.6; u[:] = f; u[0] = 300; u[:] = b; u[b] = 7; b[1] = True; b[0] = 0; f[:] = u
f += 1; f -= u; f *= f; f /= 2; f **= 2; m += f[:2]; m[0] *= 2; m[:, 1] += f[:2]; u += 100; u *= 300
f[:] = f[::-1]; u &= 15; f.sort(); np.take(u, [2, 1, 0], out=np.frombuffer(raw, dtype=np.uint8))
np.frombuffer(raw, dtype=np.uint8)[1] = 7
"""

# Each raises on both.
REFUSED = """
m @ m; f.sum(); f.dot(f); f.astype(np.uint8); np.abs(f); np.outer(f, f); np.hypot(f, f)
np.isnan(f); np.prod(f); np.cumsum(f); np.stack((f, f)); np.linalg.solve(m, m); np.float32
np.zeros((2, 2, 2)); m.reshape((1, 2, 2)); m.reshape(4, 1); m.reshape((3, 1)); np.zeros(2, np.uint8)
m[m > 1]; m[m[0] > 1]; f[u]; m[:, None]; m[0, 1.0]; f[0, 0]; f[3]; m[0, [0, 1]]; f + m; f += m
u += f; u += 0.5; u /= 2; f & f; ~f; u >> 1; 1 & u; 2 // f; hash(f); f == None; m.T.tobytes()
np.array(3); np.array([1.5], dtype=np.uint8); np.array([None]); np.full(2, 1.5, dtype=np.uint8)
np.dot([1, 2], [1, 2]); np.dot(m, f); np.max(e); np.argmax(e); np.argsort(f); np.take(f, [3])
np.take(f, f); np.concatenate([f, f]); np.concatenate((f, u)); np.bitwise_and(f, 1); w[:2] & i
np.frombuffer(b"abc", dtype=np.uint16); np.frombuffer(b"ab", dtype=np.uint8, count=3)
np.linalg.inv(m * 1e-20); np.linalg.inv(np.ones((2, 2))); np.linalg.inv(f)
np.linalg.cholesky(np.array([[1, 1e-6], [0, 1]]))
np.linalg.cholesky(np.ones((2, 2)) - 2 * np.eye(2))
"""

# Real ulab accepts these, but the result is useless, corrupts memory, or needs a newer version.
STRICTER = """
f[[0, 1]]; f[[0, 1]] = 0; f[True]; f[1:1] = 0; m += m.T; np.take(m, [0, 1]); np.dot(e, e)
np.array(f, dtype=np.bool); np.array(x for x in [1]); np.array([[1], [1, 2]]); u[b] = 1.6; w + s
u / 3; i // 2; i - 0.5; f < -300; u % 2; f.ndim; np.sum(m, axis=0, keepdims=True)
np.bincount(u); np.where; e[-1:]
"""

# Too small for float32 pivots, though not for the doubles of the WebAssembly build.
SINGLE_PRECISION = """
np.linalg.inv(np.eye(2) * 1e-7); np.linalg.cholesky(np.array([[1, 1], [1, 1 + 1e-9]]))
"""


def cases(text):
    return [case.strip() for line in text.split("\n") for case in line.split(";") if case.strip()]


def plain(value):
    if isinstance(value, np.ndarray):
        kind = "float" if value.dtype == np.float else chr(value.dtype)
        return [kind, list(value.shape), plain(value.tolist())]
    if isinstance(value, (list, tuple)):
        return [plain(item) for item in value]
    return value


def arrays():
    return {
        "f": np.array([1.5, -2.5, 3.75]),
        "m": np.array([[1, 4], [3, 2]]),
        "e": np.zeros(0),
        "b": np.array([True, False, True], dtype=np.bool),
        "u": np.array([200, 100, 3], dtype=np.uint8),
        "n": np.array([[200, 100], [100, 1]], dtype=np.uint8),
        "s": np.array([-100, 100, 3], dtype=np.int8),
        "w": np.array([0, 300, 65535], dtype=np.uint16),
        "i": np.array([-7, 700], dtype=np.int16),
        "raw": bytearray(3),
    }


def value(case):
    return plain(eval(case, dict(arrays(), np=np, scipy=scipy)))


def effect(case):
    scope = dict(arrays(), np=np, scipy=scipy)
    exec(case, scope)
    return [plain(scope[name]) for name in "fmbu"] + [bytes(scope["raw"])]


def mixed(statement, left, left_dtype, right, right_dtype):
    a = np.array(left, dtype=getattr(np, left_dtype))
    b = np.array(right, dtype=getattr(np, right_dtype)) if right_dtype else right[0]
    scope = {"a": a, "b": b, "np": np}
    exec(statement, scope)
    return plain(scope["a"])
