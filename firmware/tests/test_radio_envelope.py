"""The envelope lets in each authentic frame once, and nothing else."""

import hmac
import random
from math import atan2, hypot
from struct import pack

import pytest
from hypothesis import given
from hypothesis import strategies as st
from radio_rig import KEY, MemoryStore

from poser.config import Config
from poser.node import Node
from poser.observer import Observer
from poser.radio.envelope import AGAIN, OVERHEAD, Envelope
from poser_sim.micropython import MicroPython


def payload(sender, body=b"hello"):
    return pack("<BH", 0x11, sender) + body


def envelope(node_id, store=None, **options):
    return Envelope(KEY, node_id, store or MemoryStore(), **options)


@given(st.binary(min_size=16, max_size=64), st.binary(max_size=250))
def test_the_tag_is_truncated_hmac_sha256(key, message):
    assert Envelope(key, 1, MemoryStore()).tag(message) == hmac.digest(key, message, "sha256")[:8]


def test_a_frame_has_the_documented_layout_and_fits_esp_now():
    frame = envelope(7, epoch=0x01020303).seal(payload(7, b"x"), 0x0506)

    assert frame[:-8].hex(" ") == "10 01 02 03 04 00 00 05 06 11 07 00 78"
    assert len(envelope(7).seal(bytes(224), 0)) == 224 + OVERHEAD <= 250


def test_every_single_flipped_bit_is_refused():
    frame, receiver = envelope(1).seal(payload(1), 9), envelope(2)

    for bit in range(8 * len(frame)):
        altered = bytearray(frame)
        altered[bit // 8] ^= 1 << bit % 8
        assert receiver.open(bytes(altered)) is None

    assert receiver.forged == 8 * len(frame)
    assert receiver.open(frame) == payload(1)


def test_another_sites_key_is_refused():
    stranger = Envelope(bytes(32), 1, MemoryStore())

    assert envelope(2).open(stranger.seal(payload(1), 0)) is None


def test_a_nodes_own_frames_are_not_taken_back():
    node = envelope(1)

    assert node.open(node.seal(payload(1), 0)) is None
    assert node.replayed == 1


def test_a_newer_version_is_counted_apart():
    receiver = envelope(2)
    message = b"\x20" + envelope(1).seal(payload(1), 0)[1:-8]

    assert receiver.open(message + receiver.tag(message)) is None
    assert (receiver.newer, receiver.forged) == (1, 0)


@given(st.lists(st.integers(0, 29), max_size=60), st.lists(st.integers(0, 65534), min_size=3))
def test_only_frames_newer_than_a_senders_last_are_let_in(order, listed):
    # The bytes of these ids line up across table entries, which a plain search would mistake.
    ids = (0x1010, 0x0010, 0x1000)
    senders = [envelope(node_id) for node_id in ids]
    frames = [senders[i % 3].seal(payload(ids[i % 3]), 0) for i in range(30)]
    receiver, latest = envelope(65534, neighbours=listed), {}

    for index in order:
        fresh = index > latest.get(index % 3, -1)
        assert (receiver.open(frames[index]) is not None) == fresh
        if fresh:
            latest[index % 3] = index


def test_a_full_table_turns_strangers_away_and_forgets_nobody():
    receiver = envelope(0, neighbours=[9], strangers=2)
    frames = {i: envelope(i).seal(payload(i), 0) for i in (1, 2, 3, 9)}

    assert [i for i, frame in frames.items() if receiver.open(frame)] == [1, 2, 9]
    assert not any(receiver.open(frame) for frame in frames.values())
    assert (receiver.crowded_out, receiver.replayed) == (2, 3)


def test_a_slow_lora_frame_may_be_overtaken_but_not_repeated():
    sender, receiver = envelope(1), envelope(2)
    slow, fast = sender.seal(payload(1), 0, lane=1), sender.seal(payload(1), 0)

    assert [bool(receiver.open(f)) for f in (fast, slow, slow, fast)] == [True, True, False, False]


@pytest.mark.parametrize("first_arrives", [True, False])
def test_of_two_copies_exactly_one_is_taken(first_arrives):
    sender, receiver = envelope(1), envelope(2, neighbours=[1])
    first, second = sender.seal(payload(1), 10), sender.seal(payload(1), 50, AGAIN)

    taken = [receiver.open(frame) for frame in [first] * first_arrives + [second, second, first]]

    assert [each for each in taken if each] == [payload(1)]
    assert (receiver.repeats, receiver.replayed, receiver.forged) == (1 + first_arrives, 1, 0)


def test_counters_rise_through_reboots_at_one_write_each():
    store, receiver = MemoryStore(), envelope(2)

    for count in (1, 3, 65537, 1):
        sender = envelope(1, store)
        assert all(receiver.open(sender.seal(payload(1), 0)) for _ in range(count))

    assert store.writes == 5


def test_no_frame_is_sealed_until_its_epoch_is_stored():
    store, receiver = MemoryStore(), envelope(2)
    sender = envelope(1, store)
    store.failing = True
    with pytest.raises(OSError):
        sender.seal(payload(1), 0)
    store.failing = False

    assert receiver.open(sender.seal(payload(1), 0))
    assert receiver.open(envelope(1, store).seal(payload(1), 0))


def test_a_replacement_board_is_accepted_and_shuts_out_the_old_one():
    store, receiver = MemoryStore(), envelope(2)
    for _ in range(50):
        old = envelope(1, store, epoch=60_000_000)
        assert receiver.open(old.seal(payload(1), 0))

    assert not receiver.open(envelope(1).seal(payload(1), 0))
    assert receiver.open(envelope(1, epoch=60_000_600).seal(payload(1), 0))
    assert not receiver.open(old.seal(payload(1), 0))


def test_real_micropython_seals_and_opens_the_same_frames():
    script = """
from poser.radio.envelope import Envelope
class Store:
    def load(self, name): return 0
    def save(self, name, value): pass
def run(key, frames, payload):
    node = Envelope(key, 2, Store(), 1000000000, [0x1010, 1])
    return [node.open(frame) for frame in frames], node.seal(payload, 500)
"""
    ours, stranger = envelope(1, epoch=0x7F), envelope(0x1000)
    first, second = ours.seal(payload(1), 0), ours.seal(payload(1), 0)
    third = stranger.seal(payload(0x1000), 0)
    frames = [first, first, second, first, second[:-1], b"", third, third]

    with MicroPython(files={"check.py": script}) as runtime:
        opened, sealed = runtime.call("check:run", KEY, frames, payload(2))

    assert opened == [payload(1), None, payload(1), None, None, None, payload(0x1000), None]
    assert sealed == envelope(2, epoch=1000000000).seal(payload(2), 500)


def bad_frame(rng, history):
    frame = rng.choice(history)
    kind = rng.randrange(5)
    if kind == 0:
        return rng.randbytes(rng.randrange(256))
    if kind == 1:
        return frame[: rng.randrange(len(frame))]
    if kind == 2:
        return frame + rng.randbytes(rng.randrange(1, 9))
    if kind == 3:
        altered = bytearray(frame)
        for at in rng.sample(range(len(frame)), rng.randrange(1, 4)):
            altered[at] ^= rng.randrange(1, 256)
        return bytes(altered)
    return frame


def follow_a_walker(bad_frames_a_round):
    """Return all that four nodes and an observer believed at each step, and the refusals."""
    config, rng = Config(p_sleep=0.0), random.Random(1)
    nodes = [Node(config, i, 3.0 * i, 3.0 * (i % 2), random.Random(i).random) for i in range(4)]
    envelopes = [envelope(i) for i in range(5)]
    observer = Observer(config)
    listeners = list(zip([*nodes, observer], envelopes, strict=True))
    history, beliefs, injected = [], [], 0

    def exchange(payloads_by_node):
        nonlocal injected
        frames = [envelopes[i].seal(p, 0) for i, sent in enumerate(payloads_by_node) for p in sent]
        history.extend(frames)
        bad = [bad_frame(rng, history) for _ in range(bad_frames_a_round if history else 0)]
        injected += len(bad)
        for frame in frames + bad:
            for listener, guard in listeners:
                if opened := guard.open(frame):
                    listener.receive(opened)

    for step in range(24):
        x, y = 0.4 * step, 1.0
        readings = [[(hypot(x - n.x, y - n.y), atan2(y - n.y, x - n.x))] for n in nodes]
        exchange([n.sense(r[0][0] < 5, r) for n, r in zip(nodes, readings, strict=True)])
        exchange([node.offer() for node in nodes])
        exchange([node.select() for node in nodes])
        for node in nodes:
            node.switch()
        seen = [(track.id, track.x, track.y) for track in observer.step()]
        beliefs.append((seen, [(node.state, node.level, node.fused) for node in nodes]))
    return beliefs, injected, [e.forged + e.replayed + e.repeats for e in envelopes]


def test_a_hundred_thousand_bad_frames_change_no_track():
    clean, _, refused_anyway = follow_a_walker(0)
    troubled, injected, refused = follow_a_walker(1700)

    assert injected >= 100_000
    assert clean[-1][0][0][1:] == pytest.approx((9.2, 1.0), abs=0.2)
    assert troubled == clean
    assert refused == [count + injected for count in refused_anyway]
