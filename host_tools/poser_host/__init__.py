"""The `poser` command: sites, flashing, simulation, monitoring and studies."""

import poser_sim  # noqa: F401  (provides ulab to the firmware)
