import dataclasses
import hashlib
import pickle
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aiompq._errors import DamagedFrame
from aiompq._protocol import codec, messages
from aiompq._transport import framing

bodies = st.binary(max_size=200)
buffer_lists = st.lists(st.binary(max_size=50), max_size=5)
heads = st.one_of(
    bodies.map(lambda body: framing.pack_inline(body)[0]),
    st.builds(
        lambda b, bs: framing.pack_parts(b, list(map(memoryview, bs)))[0], bodies, buffer_lists
    ),
)


def rejected():
    return pytest.raises(DamagedFrame, match="rank 5 sent")


@given(bodies, buffer_lists)
def test_a_frame_survives_the_round_trip(body, buffers):
    assert framing.unpack_head(5, memoryview(*framing.pack_inline(body))) == body
    head, parts = framing.pack_parts(body, [memoryview(b) for b in buffers])
    plan = framing.unpack_head(5, memoryview(head))
    assert framing.unpack_first_part(5, plan, parts[0]) == (body, [len(b) for b in buffers])
    assert parts[1:] == buffers


@given(st.integers(0, framing.INLINE_BYTES))
def test_a_longer_body_travels_in_pieces(size):
    body = (bytes(range(251)) * 300)[:size]
    sent = framing.pack_inline(body)
    *pieces, last = (framing.unpack_head(5, memoryview(head)) for head in sent)
    assert b"".join(piece.data for piece in pieces) + last == body
    assert max(map(len, sent)) <= framing.HEAD_BYTES


@given(heads, st.data())
def test_any_damage_to_a_head_is_noticed(head, data):
    at = data.draw(st.integers(0, len(head) - 1))
    flipped = bytearray(head)
    flipped[at] ^= data.draw(st.integers(1, 255))
    for damaged in (flipped, head[:at], head + data.draw(st.binary(min_size=1, max_size=9))):
        with rejected():
            framing.unpack_head(5, memoryview(damaged))


@given(st.sampled_from([b"", b"MPQ", b"MPQ\x01"]), bodies)
def test_foreign_bytes_are_rejected(start, rest):
    with rejected():
        framing.unpack_head(5, memoryview(start + b"\x07" + rest))


@given(st.lists(st.integers(0, 2**40), min_size=1, max_size=5), st.integers(1, 7))
def test_a_damaged_table_of_buffers_is_noticed(sizes, error):
    table = memoryview(struct.pack(f"<{len(sizes)}Q", *sizes))
    for count, total in ((len(sizes) + error, sum(sizes)), (len(sizes), sum(sizes) + error)):
        with rejected():
            framing.unpack_first_part(5, framing.Plan(len(table), count, total), table)


@pytest.mark.parametrize("flat", [5, [(999, ())], [(1, ())], [(-1, ())]])
def test_unknown_messages_are_rejected(flat):
    with rejected():
        codec.decode(5, b"\0" + pickle.dumps(flat), [])


def test_messages_survive_the_round_trip():
    sent = [messages.Close(), messages.Shed(3), messages.Done([1, b"x"], 0.5, [], {})]
    assert codec.decode(5, *codec.encode(sent)) == sent


def test_only_some_frames_are_read_by_parents():
    ordinary = [messages.Shed(3), messages.Returned(1)]
    assert not codec.is_read_by_parents(codec.encode(ordinary).body)
    assert codec.is_read_by_parents(codec.encode([*ordinary, messages.Close()]).body)


def test_the_buffers_of_a_frame_borrow_from_no_memoryview():
    """Python 3.11 would crash if it collected the two together. A lender cannot be released."""
    part = memoryview(bytearray(b"abc"))
    encoded = codec.encode([messages.RepeatedBuffer(1, messages.Bulk((part,)), [])])
    part.release()
    assert encoded.buffers == [b"abc"]


def test_the_wire_version_changes_with_the_messages():
    """After a change to a message, raise `WIRE_VERSION` and add its fingerprint here."""
    fingerprints = {2: "45f9f438bed0", 3: "a6674495489e", 4: "44dcb18da3c6"}
    kinds = sorted(messages.BY_NUMBER.items())
    lines = [f"{number} {cls.read_by_parents} {fields_of(cls)}" for number, cls in kinds]
    parts = messages.History, messages.ShedPoint, messages.ShareKey, messages.SegmentAddress
    parts += messages.JobOptions, messages.Watched, messages.PackedError, messages.Bulk
    parts += messages.CommUse, messages.KeptKey
    lines += [str(fields_of(cls)) for cls in parts]
    fingerprint = hashlib.sha256("\n".join(lines).encode()).hexdigest()[:12]
    assert fingerprint == fingerprints[framing.WIRE_VERSION]


def fields_of(cls):
    if issubclass(cls, messages.Message):
        return [cls.__name__, *(f"{name}: {kind}" for name, kind in cls.__annotations__.items())]
    if dataclasses.is_dataclass(cls):
        return [cls.__name__, *(f"{field.name}: {field.type}" for field in dataclasses.fields(cls))]
    return [cls.__name__, *cls._fields]
