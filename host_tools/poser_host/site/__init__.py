"""A site: the folder with site.toml, the nodes and the key."""

from .loading import load_site
from .model import Site, Zone

__all__ = ["Site", "Zone", "load_site"]
