import itertools
import subprocess
import sys
from pathlib import Path

import pytest
import ulab_cases
from hypothesis import given
from hypothesis import strategies as st
from ulab import numpy as np
from ulab_cases import cases

from poser_sim.micropython import MicroPython, MicroPythonError

REFUSALS = (TypeError, ValueError, IndexError, AttributeError, NotImplementedError)
SAMPLES = {
    "uint8": [200, 3, 255, 9],
    "int8": [-100, 3, 127, -9],
    "uint16": [60000, 3, 300, 9],
    "int16": [-30000, 3, 300, -9],
    "bool": [1, 1, 1, 1],
    "float": [-2.5, 3, 70000, 9.25],
}


@pytest.fixture(scope="module")
def real():
    with MicroPython({"ulab_cases.py": Path(ulab_cases.__file__)}, firmware=False) as micropython:
        yield lambda name, *arguments: micropython.call(f"ulab_cases:{name}", *arguments)


def alike(ours, theirs):
    if type(ours) is not type(theirs):
        return False
    if isinstance(ours, list):
        return len(ours) == len(theirs) and all(map(alike, ours, theirs))
    if isinstance(ours, float):
        return ours == pytest.approx(theirs, rel=1e-5, abs=1e-6, nan_ok=True)
    return ours == theirs


def accepted_here(case):
    try:
        ulab_cases.effect(case)
    except REFUSALS:
        return False
    return True


def accepted_there(real, case):
    try:
        real("effect", case)
    except MicroPythonError as error:
        assert error.kind in {kind.__name__ for kind in REFUSALS}, (case, error)
        return False
    return True


@pytest.mark.parametrize(
    ("name", "text"),
    [("value", ulab_cases.SAME), ("effect", ulab_cases.SAME_EFFECT)],
    ids=["values", "effects"],
)
def test_results_match_real_ulab(real, name, text):
    results = [(case, getattr(ulab_cases, name)(case), real(name, case)) for case in cases(text)]
    assert [result for result in results if not alike(*result[1:])] == []


def test_what_real_ulab_refuses_is_refused(real):
    assert [case for case in cases(ulab_cases.REFUSED) if accepted_there(real, case)] == []
    assert [case for case in cases(ulab_cases.REFUSED) if accepted_here(case)] == []


def test_traps_that_real_ulab_lets_through_are_refused(real):
    traps = cases(ulab_cases.STRICTER + ulab_cases.SINGLE_PRECISION)
    assert [case for case in traps if not accepted_there(real, case)] == []
    assert [case for case in traps if accepted_here(case)] == []


def test_every_name_offered_exists_in_real_ulab(real):
    for module in ("np", "np.linalg", "f"):
        ours = {name for name in ulab_cases.value(f"dir({module})") if name[0] != "_"}
        assert ours <= set(real("value", f"dir({module})"))


@pytest.mark.parametrize("dtype", SAMPLES)
def test_every_pair_of_types_promotes_and_wraps_as_in_real_ulab_or_is_refused(real, dtype):
    statements = [f"a = a {sign} b" for sign in ["+", "-", "*", "/", "//", ">", "<=", "==", "&"]]
    statements += ["a = b - a", "a = b / a", "a += b", "a *= b", "a[:] = b", "a = np.maximum(a, b)"]
    others = [(values[::-1], name) for name, values in SAMPLES.items()]
    others += [([scalar], None) for scalar in (3, 200, -3, -300, 40000, 70000, 2.5)]
    compared = 0
    for statement, other in itertools.product(statements, others):
        arguments = statement, SAMPLES[dtype], dtype, *other
        try:
            ours = ulab_cases.mixed(*arguments)
        except (TypeError, ValueError):
            continue
        assert alike(ours, real("mixed", *arguments)), arguments
        compared += 1
    assert compared > len(statements) * len(others) / 2


BOUNDS = st.none() | st.integers(-4, 4)
INDICES = st.integers(-3, 2) | st.builds(slice, BOUNDS, BOUNDS, st.sampled_from([None, 2, -1]))


@given(INDICES, INDICES)
def test_indexing_matches_real_ulab(real, row, column):
    def text(index):
        return f"{index.start}:{index.stop}:{index.step}" if type(index) is slice else index

    case = f"np.arange(12).reshape((3, 4))[{text(row)}, {text(column)}] * 1.5"
    assert alike(ulab_cases.value(case), real("value", case))


def test_a_roll_that_would_corrupt_the_heap_is_refused():
    with MicroPython({"ulab_cases.py": Path(ulab_cases.__file__)}, firmware=False) as doomed:
        assert doomed.call("ulab_cases:value", "np.roll(u, -3)") != ulab_cases.value("u")
    assert not accepted_here("np.roll(u, -3)")


def test_arrays_hold_float32():
    assert (np.array([137592.0]) - 0.005)[0] == 137592.0


def test_ulab_is_not_on_the_global_import_path(tmp_path):
    check = (
        "import importlib.util as u; assert not u.find_spec('ulab'); import poser_sim, ulab.numpy"
    )
    assert subprocess.run([sys.executable, "-c", check], cwd=tmp_path).returncode == 0
