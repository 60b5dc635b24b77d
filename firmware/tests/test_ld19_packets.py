"""The LD06/LD19 parser against a bit-by-bit CRC, the maker's manual and real captures."""

import random
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from poser.heads.ld19_packets import BIN, SIZE, PacketReader, revolution
from poser_sim.micropython import MicroPython

READ_ALL = """
from poser.heads.ld19_packets import PacketReader

def read_all(data, sizes):
    reader, found, at, turn = PacketReader(), [], 0, 0
    while at < len(data):
        size = sizes[turn % len(sizes)]
        packets = reader.feed(data[at : at + size])
        while packets is not None:
            found.append(bytes(packets.flatten().tobytes()))
            packets = reader.feed(b"")
        at += size
        turn += 1
    return b"".join(found), reader.lost
"""
_scope = {}
exec(READ_ALL, _scope)
read_all = _scope["read_all"]


def crc8(data):
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc << 1 ^ (0x4D if crc & 0x80 else 0)) & 0xFF
    return crc


def packet(start, end, ranges=(1000,) * 12, strength=200):
    points = b"".join(struct.pack("<HB", mm, strength) for mm in ranges)
    body = struct.pack("<BBHH", 0x54, 0x2C, 3600, start % 36000) + points
    body += struct.pack("<HH", end % 36000, 0)
    return body + bytes([crc8(body)])


def capture(shared_data, name):
    text = (shared_data / "captures" / f"ld06-{name}.txt").read_text()
    return [bytes.fromhex(line) for line in text.splitlines() if line.strip()]


def test_the_oracle_gives_the_published_check_value():
    assert crc8(b"123456789") == 0xC3


@pytest.mark.parametrize("sizes", [[1], [46], [47], [48], [256], [10**6], [3, 500, 17, 4000, 94]])
@pytest.mark.parametrize(("name", "bad_lines"), [("clean", ()), ("bad-crc", (1, 22, 45, 85))])
def test_captures_lose_exactly_their_bad_packets(shared_data, name, bad_lines, sizes):
    lines = capture(shared_data, name)[: 100 if sizes == [1] else None]
    good = [line for number, line in enumerate(lines, 1) if number not in bad_lines]

    assert read_all(b"".join(lines), sizes) == (b"".join(good), SIZE * len(bad_lines))


def test_captures_parse_alike_on_real_micropython(shared_data):
    with MicroPython(files={"reading.py": READ_ALL}) as mp:
        for name, count, bad in (("clean", 870, 0), ("bad-crc", 996, 4)):
            lines = capture(shared_data, name)
            good = b"".join(line for line in lines if crc8(line) == 0)
            assert len(good) == count * SIZE
            for sizes in ([256], [3, 500, 17, 4000, 94]):
                assert mp.call("reading:read_all", b"".join(lines), sizes) == (good, bad * SIZE)


def test_every_flipped_bit_is_caught():
    sound = packet(100, 980, range(1000, 1012))
    for bit in range(8 * SIZE):
        damaged = bytearray(sound)
        damaged[bit // 8] ^= 1 << bit % 8
        assert read_all(sound + bytes(damaged) + sound, [1000])[0] == 2 * sound, bit


@given(st.integers(0, 2**32), st.lists(st.integers(1, 600), min_size=1, max_size=5))
def test_packets_survive_rubbish_between_them(seed, sizes):
    rng = random.Random(seed)
    # 0x2C54 mm looks like a header.
    sound = [packet(k * 960, k * 960 + 880, rng.choices((0x2C54, 0, 900), k=12)) for k in range(9)]
    rubbish = (b"", b"", b"\x54", b"\x54\x2c", b"\x00" * 50, sound[0][:20], rng.randbytes(30))
    data = b"".join(rng.choice(rubbish) + one for one in sound)

    found = read_all(data, sizes)[0]

    rows = [found[at : at + SIZE] for at in range(0, len(found), SIZE)]
    assert [row for row in rows if row in sound] == sound
    assert all(crc8(row) == 0 and row[0] == 0x54 for row in rows)


@pytest.mark.parametrize("data", [b"\x54\x2c" * 2000, b"\x54" * 4000, b"\x00" * 4000])
def test_an_endless_false_stream_gives_nothing_and_is_not_hoarded(data):
    reader = PacketReader()
    assert all(reader.feed(data[at : at + 100]) is None for at in range(0, len(data), 100))
    assert len(reader.rest) < SIZE


@given(st.integers(0, 35999), st.integers(42, 104), st.sets(st.integers(0, 79), max_size=4))
def test_a_revolution_holds_the_newest_point_in_each_direction(start, spacing, lost):
    kept = [k for k in range(80) if k not in lost]
    data = b"".join(
        packet(
            start + 12 * k * spacing,
            start + (12 * k + 11) * spacing,
            range(12 * k + 1, 12 * k + 13),
        )
        for k in kept
    )

    first, angles, ranges = revolution(PacketReader().feed(data), 16)

    # Each point's range is its serial number, which tells its true angle.
    seam = ((start + (12 * kept[-1] + 11) * spacing) // BIN + 1) * BIN - 36000
    expected = [
        n + 1 for k in kept for n in range(12 * k, 12 * k + 12) if start + n * spacing >= seam
    ]
    assert ranges.tolist() == expected
    assert angles.tolist() == [start + (n - 1) * spacing - seam for n in expected]
    assert first * BIN == seam % 36000


def test_a_stalled_motor_gives_no_revolution():
    assert revolution(PacketReader().feed(packet(500, 500) * 40), 16) is None


def test_weak_returns_count_as_none():
    data = b"".join(packet(k * 960, k * 960 + 880, strength=15) for k in range(38))
    assert set(revolution(PacketReader().feed(data), 16)[2].tolist()) == {0}
    assert set(revolution(PacketReader().feed(data), 15)[2].tolist()) == {1000}
