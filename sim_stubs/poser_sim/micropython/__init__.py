"""Real MicroPython with real ulab, as WebAssembly under Node."""

from .compiler import compile_source, compiled_firmware
from .runner import MicroPython, MicroPythonError, Throw

__all__ = ["MicroPython", "MicroPythonError", "Throw", "compile_source", "compiled_firmware"]
