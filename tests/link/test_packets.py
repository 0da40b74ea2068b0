"""The format on the air, the code, and what becomes of packets."""

import hashlib
import struct
import zlib
from itertools import islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from links import DENSE, FREE, SHARED

from gr_afdm import AfdmError, load_profile
from gr_afdm.link.coding import Code, convolved
from gr_afdm.link.demapper import soft_bits
from gr_afdm.link.files import ReceivedFile, SentFile
from gr_afdm.link.inverse import Inverse
from gr_afdm.link.messages import Inbox, Outbox
from gr_afdm.link.packets import Message, Packet, Packets
from gr_afdm.link.transmitter import Transmitter
from gr_afdm.link.viterbi import Viterbi
from gr_afdm.waveform.frame import pilot_frame
from gr_afdm.waveform.prefix import add_cyclic_prefix, add_prefix
from gr_afdm.waveform.qam import to_bits, to_symbols

KINDS = [{"modulation": m, "code_rate": r} for m in ("qpsk", "16qam") for r in ("1/2", "3/4")]
PACKETS = Packets(SHARED)  # 4 × 256 bits, less the tail: 127 bytes, of which 105 are payload


def on_air(sequence, length, offset, size, digest, payload=b""):
    """Return a packet as the manual describes it."""
    body = (struct.pack("<IHIII", sequence, length, offset, size, digest) + payload).ljust(
        123, b"\0"
    )
    whole = np.frombuffer(body + struct.pack("<I", zlib.crc32(body, 1)), np.uint8)
    return whole ^ np.frombuffer(hashlib.shake_128(b"afdm scrambler").digest(127), np.uint8)


def test_a_packet_is_laid_out_as_the_manual_says():
    packet, sent = Packet(7, Message(213, 99), 210, b"abc"), on_air(7, 3, 210, 213, 99, b"abc")
    assert np.array_equal(PACKETS.pack(packet), sent)
    assert PACKETS.unpack(sent) == packet


def test_the_code_and_the_mapping_are_those_of_802_11():
    impulse = convolved(np.ones((1, 1), np.uint8)).reshape(-1, 2).T
    assert [int("".join(map(str, taps)), 2) for taps in impulse] == [0o133, 0o171]
    bits = np.array([0, 0, 0, 1, 1, 1, 1, 0], np.uint8)
    assert to_symbols(bits, 4) * np.sqrt(10) == pytest.approx([-3 - 1j, 1 + 3j])
    assert to_symbols(bits, 2) * np.sqrt(2) == pytest.approx([-1 - 1j, -1 + 1j, 1 + 1j, 1 - 1j])


@given(st.sampled_from(KINDS), st.integers(3, 64), st.integers(0, 11))
def test_both_decoders_undo_the_encoder(kind, slots, count):
    profile = SHARED.changed(link=kind | {"data_slots": slots})
    code, rng = Code(profile), np.random.default_rng(slots)
    packets = rng.integers(0, 256, (count + 1, profile.packet_bytes), np.uint8)
    soft = soft_bits(code.encode(packets), profile.link.bits_per_symbol)
    hard = to_bits(code.encode(packets), profile.link.bits_per_symbol).reshape(soft.shape)
    assert np.array_equal(hard, soft > 0)
    assert np.array_equal(Inverse(code)(hard), packets)
    assert np.array_equal(Viterbi(code)(soft), packets)
    if slots >= 8 and kind["code_rate"] == "1/2":  # the interleaver spreads a lost slot
        soft.reshape(count + 1, slots, -1)[:, rng.integers(slots)] = 0
        assert np.array_equal(Viterbi(code)(soft), packets)


@pytest.mark.parametrize(("rate", "eb_n0_db"), [("1/2", 3), ("3/4", 4)])
def test_the_decoder_has_the_gain_of_soft_decisions(rate, eb_n0_db):
    """The union bounds there are 6e-4 and 5e-4. Hard decisions would leave over 1e-2."""
    profile, rng = SHARED.changed(link={"code_rate": rate}), np.random.default_rng(1)
    code, packets = Code(profile), rng.integers(0, 256, (400, profile.packet_bytes), np.uint8)
    soft = soft_bits(code.encode(packets), 2)
    soft += rng.normal(
        0, (2 * (0.5 if rate == "1/2" else 0.75) * 10 ** (eb_n0_db / 10)) ** -0.5, soft.shape
    )
    assert 1e-4 < np.unpackbits(Viterbi(code)(soft) ^ packets).mean() < 1e-3


@given(st.sets(st.integers(0, 8 * 127 - 1), min_size=1, max_size=40))
def test_a_damaged_packet_is_never_taken(flipped):
    bits = np.unpackbits(on_air(1, 105, 0, 500, 5, bytes(105)))
    bits[list(flipped)] ^= 1
    assert PACKETS.unpack(np.packbits(bits)) is None


word = st.one_of(st.integers(0, 2**32 - 1), st.integers(0, 9).map(lambda n: 105 * n))


@given(length=st.sampled_from([0, 1, 105, 106, 65535]), offset=word, size=word)
def test_no_header_writes_outside_its_file_or_the_limit(length, offset, size, tmp_path):
    if packet := PACKETS.unpack(on_air(0, length, offset, size, 0, b"x" * 105)):
        assert packet.offset + len(packet.payload) <= size <= 2**30
    largest = PACKETS.unpack(on_air(0, 105, 105 * 10**7, 2**30, 0, b"x" * 105))
    assert PACKETS.unpack(on_air(0, 105, 0, 2**30 + 1, 0)) is None
    received = ReceivedFile(tmp_path / "got", SHARED, True)
    received.add(largest)
    received.close()
    assert (tmp_path / "got.part").stat().st_blocks < 1000


def test_a_file_gets_no_byte_of_another_and_says_what_it_lacks(tmp_path, caplog):
    for name in ("a", "b"):
        (tmp_path / name).write_bytes(name.encode() * 400)
    first, other = (list(islice(SentFile(tmp_path / name, SHARED), 5)) for name in "ab")
    assert [(p.sequence, p.offset) for p in first[3:]] == [(3, 315), (4, 0)]
    received = ReceivedFile(tmp_path / "got", SHARED, False)
    for packet in (first[2], other[1], first[0], first[4]):
        received.add(packet)
    received.close()
    assert not (tmp_path / "got").exists()
    assert (tmp_path / "got.part").read_bytes() == b"a" * 105 + bytes(105) + b"a" * 105 + bytes(85)
    with pytest.raises(AfdmError, match="2 of 4 packets are missing, the first at byte 105"):
        received.require_whole()
    assert "other data" in caplog.text


def test_a_file_that_fails_its_own_crc_or_changes_is_refused(tmp_path):
    received = ReceivedFile(tmp_path / "got", SHARED, False)
    received.add(Packet(0, Message(3, zlib.crc32(b"abc")), 0, b"abd"))
    received.close()
    with pytest.raises(AfdmError, match="fails its own CRC"):
        received.require_whole()
    assert [path.name for path in tmp_path.iterdir()] == ["got.part"]
    (tmp_path / "a").write_bytes(bytes(300))
    next(packets := iter(SentFile(tmp_path / "a", SHARED)))
    (tmp_path / "a").write_bytes(bytes(301))
    with pytest.raises(AfdmError, match="changed while"):
        next(packets)


@given(st.lists(st.binary(min_size=1, max_size=400), max_size=6), st.sets(st.integers(0, 20)))
def test_a_pdu_arrives_whole_or_not_at_all(messages, lost):
    outbox, inbox, wanted, first = Outbox(SHARED), Inbox(), [], 0
    messages = [bytes([number]) + message for number, message in enumerate(messages)]
    for message in messages:
        outbox.put(message)
        own = range(first, first := first + -(-len(message) // 105))
        wanted += [message] * lost.isdisjoint(own)
    got = [inbox.add(packet) for packet in outbox if packet.sequence not in lost]
    assert [packet.payload for packet in got if packet] == wanted


def test_data_slots_follow_the_unchanged_pilots_on_antenna_0(tmp_path):
    plain, slot = pilot_frame(FREE.changed(link=None)), FREE.waveform.slot_samples
    (tmp_path / "zeros").write_bytes(bytes(10_000))
    (sent,) = Transmitter(FREE).frames(iter(SentFile(tmp_path / "zeros", FREE)), 30)
    frames = sent.reshape(2, 30, 7 * slot)
    assert (frames[..., : 3 * slot] == plain[:, None]).all()
    assert not frames[1, :, 3 * slot :].any()
    symbols = frames[0, :, 3 * slot :].reshape(-1, slot)[:, 32:544]
    assert np.mean(np.abs(symbols) ** 2) == pytest.approx(1, abs=0.02)  # zeros are scrambled
    assert np.abs(symbols).max() == pytest.approx(10 ** (9 / 20))


@pytest.mark.parametrize("oversampling", [1, 2, 3])
def test_the_quick_prefix_is_the_chirp_periodic_one(oversampling):
    wave = SHARED.changed(waveform={"oversampling": oversampling}).waveform
    samples = np.random.default_rng(0).normal(size=(3, 512)).view(complex)
    assert np.allclose(add_cyclic_prefix(samples, wave), add_prefix(samples, wave), atol=1e-5)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"link": {"modulation": "8psk"}}, "link.modulation must be 'qpsk' or '16qam'"),
        ({"link": {"code_rate": "2/3"}}, "link.code_rate must be '1/2' or '3/4'"),
        (
            {"link": {"data_slots": 1}},
            "31 bytes, and a packet needs 64. Raise link.data_slots to 3",
        ),
        ({"link": {"data_slots": 65}}, "link.data_slots must be less"),
        ({"link": {}, "waveform": {"c1": 0.0123}}, r"\[link\] shifts symbols cyclically"),
    ],
)
def test_a_link_that_cannot_work_is_refused(tables, words):
    with pytest.raises(AfdmError, match=words):
        load_profile("paper").changed(**tables)


def test_the_table_takes_the_usual_spellings():
    assert SHARED.changed(link={"modulation": "16-QAM", "code_rate": 0.75}) == SHARED.changed(
        link=DENSE
    )
