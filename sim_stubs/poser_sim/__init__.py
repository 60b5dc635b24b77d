"""Stand-ins for ulab and the ESP32, and the simulators that run the firmware on them."""
