"""What makes the core a node: start-up, step timing, sleep, storage and recovery."""

import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def borrow(name: str) -> "Any":
    """Import a module of this package that is seldom needed, and let it be collected after use."""
    __import__(__name__ + "." + name)
    globals().pop(name, None)
    return sys.modules.pop(__name__ + "." + name)
