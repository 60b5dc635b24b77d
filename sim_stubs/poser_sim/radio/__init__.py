"""The air and its stand-ins, a site's radio plan, and the decoder of a gateway's lines."""

from .air import Air, opener

__all__ = ["Air", "opener"]
