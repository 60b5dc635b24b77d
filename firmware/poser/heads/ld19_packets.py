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


# Each byte times x^8, modulo the CRC's polynomial, x^8 + x^6 + x^3 + x^2 + 1.
_TABLE = np.arange(256, dtype=np.uint8)
for _ in range(8):
    _TABLE = _TABLE * 2 ^ (_TABLE > 127) * 0x4D


def remainders(packets: "np.ndarray") -> bytes:
    """Return each row's remainder by the CRC's polynomial, which is 0 for a sound packet.

    A multiple of the polynomial stays one when x becomes x^8. So long division by sparse
    multiples clears many columns of all packets at once, and few are left for the slow table.
    """
    rows = packets.copy()
    # Columns to clear, and where their bytes go: x^23 + x + 1, then x^16 + x^10 + x^7 + 1 twice,
    # then x^12 + x^7 + x^5 + x^3 + 1.
    for start, stop, places in (
        (0, 22, (22, 23)),
        (22, 28, (28, 31, 38)),
        (28, 31, (34, 37, 44)),
        (31, 35, (36, 38, 40, 43)),
    ):
        high = rows[:, start:stop]
        for at in places:
            low = rows[:, at : at + stop - start]
            low[:] = low ^ high
    rest = rows[:, 35]
    for at in range(36, SIZE):
        rest = np.take(_TABLE, rest) ^ rows[:, at]
    return bytes(rest)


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
        count = min((len(data) - at) // SIZE, MAX_PACKETS)
        packets = _rows(data, at, count)
        if packets is None or np.any(packets[:, 0] != 0x54) or remainders(packets) != bytes(count):
            # A header can be chance, or head a packet that lost bytes: only the CRC tells.
            headers: list[int] = []
            while len(headers) < MAX_PACKETS:
                found = data.find(HEADER, at)
                if not 0 <= found <= last:
                    at = max(at, len(data) - 1) if found < 0 else found
                    break
                headers.append(found)
                at = found + 1
            rows = [data[start : start + SIZE] for start in headers]
            flaws = remainders(_rows(b"".join(rows), 0, len(rows))) if rows else b""
            sound, end = [], 0
            for start, row, flaw in zip(headers, rows, flaws):
                if start >= end and not flaw:
                    sound.append(row)
                    end = start + SIZE
            count, at = len(sound), max(at, end)
            packets = _rows(b"".join(sound), 0, count)
        else:
            at += SIZE * count
        self.rest = data[at:]
        self.lost = self.lost + max(at - SIZE * count, 0) & 0xFFFFFFF
        return packets


def _rows(data: bytes, offset: int, count: int) -> "np.ndarray | None":
    if not count:
        return None
    flat = np.frombuffer(data, dtype=np.uint8, count=SIZE * count, offset=offset)
    return flat.reshape((count, SIZE))


def revolution(packets: "np.ndarray", min_strength: int) -> "Sweep | None":
    """Return the newest revolution, clockwise from the edge of a bin. Weak returns are none."""
    count = len(packets)
    if count < 8:
        return None
    # MicroPython is slow to find room for a large array, so few are made, and of small types.
    starts = packets[:, 5] * 256 + packets[:, 4]
    ends = packets[:, 43] * 256 + packets[:, 42]
    nexts = np.roll(starts, -1)
    nexts[-1:] = ends[-1:]
    # A turn is added in halves: before ulab 6.7.7, 36000 would be a float, and nothing would wrap.
    spans = ends - starts + (ends < starts) * 18000 * 2
    gaps = nexts - ends + (nexts < ends) * 18000 * 2
    # ulab has no running sum. This is each packet's start, counted from the seam.
    first = ends[-1] // BIN + 1
    offsets = np.convolve(spans + gaps, np.ones(count))[count - 1 :]
    offsets -= ends[-1] + 36000 - first * BIN
    # No packet is this wide at 13 Hz, and what precedes a long gap is from another sweep.
    useless = (spans - 1 >= 1500) | (gaps > 12000) | (offsets > spans)
    for at in np.nonzero(useless)[0].tolist()[-1:]:
        count -= at + 1
    if count < 8:
        return None
    packets = packets[-count:]
    # The packet that straddles the seam starts below zero, so all are lifted for now.
    angles = spans[-count:].copy().reshape((count, 1)) * np.arange(12, dtype=np.uint16) // 11
    angles += np.array(1500.0 - offsets[-count:], dtype=np.uint16).reshape((count, 1))
    skip = round(np.sum(angles[0] < 1500))
    angles -= 1500
    ranges = packets[:, 7:42:3] * 256
    ranges += packets[:, 6:42:3]
    ranges *= packets[:, 8:42:3] >= min_strength
    flat = (12 * count,)
    return first % (36000 // BIN), angles.reshape(flat)[skip:], ranges.reshape(flat)[skip:]
