"""Users' files: tolerant readers, and writers that lose nothing. All raise `UserError`."""

from .nodes import Layout, read_nodes, write_nodes
from .origin import Origin
from .series import Reading, Sighting, read_readings, read_sightings, read_walks
from .table import Table, read_table
from .writing import atomic_write, is_one_of, write_csv, write_rows

__all__ = [
    "Layout",
    "Origin",
    "Reading",
    "Sighting",
    "Table",
    "atomic_write",
    "is_one_of",
    "read_nodes",
    "read_readings",
    "read_sightings",
    "read_table",
    "read_walks",
    "write_csv",
    "write_nodes",
    "write_rows",
]
