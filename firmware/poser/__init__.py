"""POSE.R node firmware. The modules at this level are the core, and do no I/O."""

VERSION = "0.1.0"
