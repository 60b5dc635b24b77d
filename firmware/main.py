"""The board runs this file at boot."""
