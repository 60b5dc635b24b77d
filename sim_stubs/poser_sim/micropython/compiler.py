"""Compiles firmware to .mpy, the form in which it goes on a board."""

import functools
import subprocess
import tempfile
from pathlib import Path

import mpy_cross

from ..errors import UserError
from ..firmware_files import firmware_files


@functools.lru_cache(maxsize=512)
def compile_source(source: bytes, name: str) -> bytes:
    """Return bytecode for any ESP32 with MicroPython 1.23 or later. Tracebacks show `name`."""
    with tempfile.TemporaryDirectory(prefix="poser-mpy-") as folder:
        Path(folder, "in.py").write_bytes(source)
        arguments = ("-msmall-int-bits=31", "-s", name, "-o", "out.mpy", "in.py")
        process = mpy_cross.run(
            *arguments, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        )
        report = process.communicate()[0].decode(errors="replace")
        if process.returncode:
            cause = " ".join(report.replace("in.py", name).split()).partition("last): ")
            raise UserError(f"{name} does not compile for MicroPython: {cause[2] or cause[0]}")
        return Path(folder, "out.mpy").read_bytes()


def compiled_firmware() -> dict[str, bytes]:
    """Map each path on a board to its content. A board runs main.py only from source."""
    files = {}
    for name, path in firmware_files().items():
        if name == "main.py":
            files[name] = path.read_bytes()
        else:
            files[name.removesuffix(".py") + ".mpy"] = compile_source(path.read_bytes(), name)
    return files
