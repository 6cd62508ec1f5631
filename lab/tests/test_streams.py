"""The judge of captures must itself be right."""

import pytest

from lab.streams import Segment, in_order, split


def joined(*parts):
    return b"".join(it.data for it in in_order(Segment(0, (0, True), *part) for part in parts))


def test_reordered_and_repeated_segments_give_each_byte_once():
    assert joined((1, b"ab"), (5, b"ef"), (3, b"cd"), (3, b"cd"), (6, b"fg")) == b"abcdefg"
    with pytest.raises(ValueError, match="lacks byte 3"):
        joined((1, b"ab"), (5, b"ef"))


def test_a_stream_is_split_by_lengths_and_a_length_of_zero_is_refused():
    hello = bytes.fromhex("0400000800000001")
    assert split(hello * 2 + hello[:5]) == ([hello, hello], hello[:5])
    with pytest.raises(ValueError, match="no OpenFlow header"):
        split(bytes(8))
