"""The pages: one map, shared by a simulation's report and the live monitor."""
