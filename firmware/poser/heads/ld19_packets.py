"""The LD06/LD19 serial format: bytes in, checked packets and one revolution of points out.

A packet is 47 bytes, little-endian: 54 2C, speed in deg/s, start angle in 0.01 deg, 12 x (mm,
intensity), end angle, time stamp, CRC. The length is fixed here, never read from the stream.
"""

from ulab import numpy as np

TYPE_CHECKING = False
if TYPE_CHECKING:
    # The first degree; each point's angle from there, in 0.01 degree; its mm, or 0 for no return.
    Sweep = tuple[int, np.ndarray, np.ndarray]

HEADER = b"\x54\x2c"
SIZE = 47
MAX_PACKETS = 80  # A revolution at the slowest speed, in under 4 KB.

# The CRC's polynomial, x^8 + x^6 + x^3 + x^2 + 1, after two of its sparse multiples.
_MULTIPLES = ((23, 1, 0), (15, 10, 2, 0), (8, 6, 3, 2, 0))


def _crc(value: int) -> int:
    for _ in range(8):
        value = value << 1 ^ (0x14D if value & 0x80 else 0)
    return value


_TABLE = bytes([_crc(value) for value in range(256)])


def remainders(packets: "np.ndarray") -> list[int]:
    """Return the CRC of each row, which is 0 for a sound packet.

    A multiple of the polynomial stays one when x becomes x^8, so whole bytes can be folded by
    XOR. With the columns laid end to end in one integer, each fold serves all packets at once.
    """
    count = len(packets)
    value = int.from_bytes(packets.T.flatten().tobytes(), "big")
    for powers in _MULTIPLES:
        while True:
            high = value >> 8 * count * powers[0]
            if not high:
                break
            for power in powers:
                value ^= high << 8 * count * power
    rest = value.to_bytes(8 * count, "big")
    crcs = [0] * count
    for at in range(0, len(rest), count):
        crcs = [_TABLE[crc ^ byte] for crc, byte in zip(crcs, rest[at : at + count])]
    return crcs


class PacketReader:
    """Finds the sound packets in a stream that is cut anywhere."""

    rest = b""  # Bytes not yet settled.
    lost = 0  # Bytes that belonged to no sound packet.

    def feed(self, data: bytes) -> "np.ndarray | None":
        """Return up to MAX_PACKETS rows. What is left over waits in `rest` for the next call."""
        if self.rest:
            data = self.rest + data
        starts: list[int] = []
        at = 0
        while len(starts) < MAX_PACKETS:
            found = data.find(HEADER, at)
            if not 0 <= found <= len(data) - SIZE:
                at = max(at, len(data) - 1) if found < 0 else found
                break
            starts.append(found)
            # A header can be chance, or head a packet that lost bytes; the next one tells.
            at = found + (SIZE if data.startswith(HEADER, found + SIZE) else 1)
        packets = _rows(data, starts)
        if packets is not None:
            crcs = remainders(packets)
            if any(crcs):
                starts = [start for start, crc in zip(starts, crcs) if not crc]
                packets = _rows(data, starts)
        if starts:
            at = max(at, starts[-1] + SIZE)
        self.rest = data[at:]
        self.lost = self.lost + at - SIZE * len(starts) & 0xFFFFFFF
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
    """Return the newest revolution, clockwise from a whole degree. A weak return counts as none."""
    starts = (packets[:, 5] * 256 + packets[:, 4]).tolist()
    ends = (packets[:, 43] * 256 + packets[:, 42]).tolist()
    angles: list[int] = []
    spans: list[int] = []
    angle = after = ends[-1]
    oldest = (angle // 100 - 359) * 100
    for start, end in zip(reversed(starts), reversed(ends)):
        span, gap = (end - start) % 36000, (after - end) % 36000
        # No packet is this wide at 13 Hz, and what precedes a long gap is from another sweep.
        if not 0 < span < 1500 or gap > 12000 or angle - gap <= oldest:
            break
        angle -= gap + span
        after = start
        # Points of the packet that straddles the seam come out negative, and so wrap to the top.
        angles.insert(0, angle - oldest & 0xFFFF)
        spans.insert(0, span)
    count = len(angles)
    if count < 8:
        return None
    within = np.array(spans, dtype=np.uint16).reshape((count, 1)) * np.arange(12, dtype=np.uint16)
    points = (within // 11 + np.array(angles, dtype=np.uint16).reshape((count, 1))).flatten()
    body = packets[len(packets) - count :]
    ranges = (body[:, 7:42:3] * 256 + body[:, 6:42:3]) * (body[:, 8:42:3] >= min_strength)
    skip = int(np.sum(points[:12] > 36000) + 0.5)
    return oldest // 100 % 360, points[skip:], ranges.flatten()[skip:]
