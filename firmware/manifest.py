# Freezes the firmware into a MicroPython build: FROZEN_MANIFEST=/path/to/firmware/manifest.py
# ruff: noqa: F821
include("$(PORT_DIR)/boards/manifest.py")
require("lora-sync")
require("lora-sx126x")
require("lora-sx127x")

package("poser")
module("main.py")
