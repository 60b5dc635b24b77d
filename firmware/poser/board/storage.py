"""Small records that outlive a power cut.

They are kept in NVS, which replaces a value atomically, spreads its wear, and lies outside
the filesystem that a reflash overwrites.
"""

import json

from esp32 import NVS
from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_FORMAT = const(1)
_MAX_BYTES = const(384)
_NOT_FOUND = const(-0x1102)  # ESP_ERR_NVS_NOT_FOUND


class Record:
    """One named JSON value, stored as `[format, value]`."""

    def __init__(self, name: str, default: "Any" = None) -> None:
        self._name = name
        self._default = default

    def load(self) -> "Any":
        """Return the value, or the default if none was saved. ValueError if it is unreadable."""
        buffer = bytearray(_MAX_BYTES)
        try:
            size = NVS("poser").get_blob(self._name, buffer)
        except OSError as error:
            if error.args[0] == _NOT_FOUND:
                return self._default
            raise
        try:
            version, value = json.loads(bytes(buffer[:size]))
        except (ValueError, TypeError):
            raise ValueError("the stored %s is damaged; erase the flash" % self._name)
        if version != _FORMAT:
            raise ValueError(
                "the stored %s has format %s; update the firmware" % (self._name, version)
            )
        return value

    def save(self, value: "Any") -> None:
        store = NVS("poser")
        store.set_blob(self._name, json.dumps([_FORMAT, value]).encode())
        store.commit()
