"""A strict float32 stand-in for ulab, so that the firmware runs on CPython.

It offers what every ulab from 6.6 to 6.12 offers and refuses the rest. Where ulab silently does
something useless (`a[[0, 1]]` is None, `a[2:2] = 0` writes past the slice) it raises instead.
tests/ulab_cases.py runs on both, and lists the differences.
"""

import sys
import warnings
from types import ModuleType


def _module(name: str, members: dict[str, object]) -> ModuleType:
    module = ModuleType(name)
    vars(module).update(members)
    sys.modules[name] = module
    return module


def install() -> None:
    """Make `import ulab` give the stand-in, in this process only."""
    from . import create, elementwise, linalg, reduce

    def public(*sources: ModuleType) -> dict[str, object]:
        return {name: getattr(source, name) for source in sources for name in source.__all__}

    members = public(create, elementwise, reduce) | create.CONSTANTS
    members |= {"dot": linalg.dot, "linalg": _module("ulab.numpy.linalg", public(linalg))}
    scipy: dict[str, object] = {
        "special": _module("ulab.scipy.special", {"erf": elementwise.erf}),
        "linalg": _module("ulab.scipy.linalg", {"cho_solve": linalg.cho_solve}),
    }
    _module(
        "ulab",
        {
            "__version__": "6.6.0-2D",
            "numpy": _module("ulab.numpy", members),
            "scipy": _module("ulab.scipy", scipy),
        },
    )
    # ulab gives inf and NaN in silence. A filter costs nothing per call, unlike numpy.errstate.
    warnings.filterwarnings("ignore", category=RuntimeWarning, module=r"poser_sim\.ulab")
