"""A virtual board's ROM loader and flash chip: esptool writes them, and the board boots them."""

# A pseudo-terminal has no RTS line, so hosts send the bytes by which RFC 2217 asserts it.
RESET_REQUEST = b"\xff\xfa\x2c\x05\x0b\xff\xf0"
