"""The field simulator: many cores in lock step, which share nothing but their encoded frames."""

from .engine import run_field

__all__ = ["run_field"]
