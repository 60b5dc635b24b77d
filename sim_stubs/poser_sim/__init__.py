"""Stand-ins for ulab and the ESP32, and the simulators that run the firmware on them."""

from .ulab import install as _install_ulab

_install_ulab()
