"""The LD06/LD19 serial format: bytes in, checked packets and one revolution of points out.

A packet is 47 bytes, little-endian: 54 2C, speed in deg/s, start angle in 0.01 deg, 12 x (mm,
intensity), end angle, time stamp, CRC. The length is fixed here, never read from the stream.
"""

from ulab import numpy as np

TYPE_CHECKING = False
if TYPE_CHECKING:
    # The first bin; each point's angle from there, in 0.01 degree; its mm, or 0 for no return.
    Sweep = tuple[int, np.ndarray, np.ndarray]

HEADER = b"\x54\x2c"
SIZE = 47
MAX_PACKETS = 80  # A revolution at the slowest speed, in under 4 KB.
BIN = 200  # Of the background, in 0.01 degree: the head's rated error of angle.


def _powers() -> bytes:
    """x^0, x^1, ... modulo the CRC's polynomial, x^8 + x^6 + x^3 + x^2 + 1."""
    powers = [1]
    for _ in range(199):
        powers.append(powers[-1] << 1 ^ (0x14D if powers[-1] & 0x80 else 0))
    return bytes(powers)


_POWERS = _powers()


def remainders(packets: "np.ndarray") -> bytes:
    """Return each row's remainder by the CRC's polynomial, which is 0 for a sound packet.

    The columns are laid end to end in one long integer, so that each operation serves all
    packets. The upper half of the columns is multiplied down onto the lower, bit by bit, until
    one is left. A table would need a slow look-up for every byte.
    """
    count = len(packets)
    value = int.from_bytes(packets.T.flatten().tobytes(), "big")
    for columns in (24, 12, 6, 3, 2, 1):
        high = value >> 8 * count * columns
        value ^= high << 8 * count * columns
        ones = int.from_bytes(b"\x01" * (count * columns), "big")
        for bit in range(8):
            value ^= (high >> bit & ones) * _POWERS[8 * columns + bit]
    return value.to_bytes(count, "big")


class PacketReader:
    """Finds the sound packets in a stream that is cut anywhere."""

    rest = b""  # Bytes not yet settled.
    lost = 0  # Bytes that belonged to no sound packet.

    def feed(self, data: bytes) -> "np.ndarray | None":
        """Return up to MAX_PACKETS rows. What is left over waits in `rest` for the next call."""
        if self.rest:
            data = self.rest + data
        last = len(data) - SIZE
        # Nearly always the packets follow one another without a flaw.
        at = max(data.find(HEADER), 0)
        starts = list(range(at, last + 1, SIZE))[:MAX_PACKETS]
        packets = _rows(data, starts)
        if packets is None or np.any(packets[:, 0] != 0x54) or any(remainders(packets)):
            starts = []
            while len(starts) < MAX_PACKETS:
                found = data.find(HEADER, at)
                if not 0 <= found <= last:
                    at = max(at, len(data) - 1) if found < 0 else found
                    break
                starts.append(found)
                # A header can be chance, or head a packet that lost bytes; the next one tells.
                at = found + (SIZE if data.startswith(HEADER, found + SIZE) else 1)
            if starts:
                flaws = remainders(_rows(data, starts))
                starts = [start for start, flaw in zip(starts, flaws) if not flaw]
            packets = _rows(data, starts)
        if starts:
            at = max(at, starts[-1] + SIZE)
        self.rest = data[at:]
        self.lost = self.lost + max(at - SIZE * len(starts), 0) & 0xFFFFFFF
        return packets


def _rows(data: bytes, starts: list[int]) -> "np.ndarray | None":
    if not starts:
        return None
    offset = starts[0]
    if starts != list(range(offset, offset + SIZE * len(starts), SIZE)):
        data, offset = b"".join([data[start : start + SIZE] for start in starts]), 0
    flat = np.frombuffer(data, dtype=np.uint8, count=SIZE * len(starts), offset=offset)
    return flat.reshape((len(starts), SIZE))


def revolution(packets: "np.ndarray", min_strength: int) -> "Sweep | None":
    """Return the newest revolution, clockwise from the edge of a bin. Weak returns are none."""
    count = len(packets)
    if count < 8:
        return None
    starts = packets[:, 5] * 256.0 + packets[:, 4]
    ends = packets[:, 43] * 256.0 + packets[:, 42]
    spans, gaps = ends - starts, np.roll(starts, -1) - ends
    spans += (spans < 0.0) * 36000.0
    gaps += (gaps < 0.0) * 36000.0
    gaps[-1] = 0.0
    # ulab has no running sum. This is each packet's start, counted from the seam.
    first = int(ends[-1]) // BIN + 1
    offsets = np.convolve(spans + gaps, np.ones(count))[count - 1 :]
    offsets = ends[-1] + 36000 - first * BIN - offsets
    # No packet is this wide at 13 Hz, and what precedes a long gap is from another sweep.
    useless = (spans < 1.0) | (spans > 1500.0) | (gaps < 0.0) | (gaps > 12000.0)
    for at in np.nonzero(useless | (offsets + spans < 0.0))[0].tolist()[-1:]:
        count -= at + 1
    if count < 8:
        return None
    packets = packets[-count:]
    # The packet that straddles the seam starts below zero, so all are lifted for now.
    offsets = np.array(offsets[-count:] + 1500.0, dtype=np.uint16).reshape((count, 1))
    spans = np.array(spans[-count:], dtype=np.uint16).reshape((count, 1))
    angles = (spans * np.arange(12, dtype=np.uint16) // 11 + offsets).flatten()
    ranges = (packets[:, 7:42:3] * 256 + packets[:, 6:42:3]) * (packets[:, 8:42:3] >= min_strength)
    skip = round(np.sum(angles[:12] < 1500))
    return first % (36000 // BIN), angles[skip:] - 1500, ranges.flatten()[skip:]
