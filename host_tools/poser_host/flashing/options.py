"""The arguments that `poser image` and `poser flash` share."""

import argparse
import sys

from ..site import Site, load_site
from .sources import Sources


def add_site_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("site", metavar="SITE", help="the site's folder, or its site.toml")
    parser.add_argument(
        "--runtime",
        metavar="FILE",
        help="MicroPython with ulab: a .bin, a folder or a URL (default: downloaded once)",
    )
    parser.add_argument(
        "--lora",
        metavar="FOLDER",
        help="a copy of micropython-lib, for its LoRa drivers (default: downloaded once)",
    )


def site_and_sources(args: argparse.Namespace) -> tuple[Site, Sources]:
    site = load_site(args.site)
    for note in site.layout.notes:
        print(f"note: {note}", file=sys.stderr)
    return site, Sources(args.runtime, args.lora)
