"""The sensors: the PIR, and the range-finding heads behind one interface, `head.Head`."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ..config import Config
    from .head import Head
    from .options import HeadOptions


def make_head(options: "HeadOptions", config: "Config", pins: dict[str, int]) -> "Head":
    """Return the configured head, switched off. Only its own driver is imported."""
    name = options.kind.replace("-", "_")
    try:
        return __import__("poser.heads." + name, None, None, ("Driver",)).Driver(
            options, config, pins
        )
    except (ImportError, KeyError) as missing:
        raise ValueError("the head lacks a pin or driver: %s" % missing)
