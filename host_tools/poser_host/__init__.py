"""The `poser` command: sites, flashing, simulation, monitoring and studies."""
