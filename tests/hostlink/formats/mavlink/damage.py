"""What a radio or a card does to bytes: some are lost, some changed and some added."""

from hypothesis import strategies as st

_JUNK = st.binary(max_size=40) | st.sampled_from([b"\xfd\xff\x00", b"\xfe\xff", b"\xa3\x95\x80", b"\xa3\x95\xfe"])


def damages(first, last):
    """Lists of edits: where, how many bytes go, and what takes their place."""
    return st.lists(st.tuples(st.integers(first, last), st.integers(0, 120), _JUNK), min_size=1, max_size=6)


def damaged(data, edits):
    for at, lost, junk in sorted(edits, reverse=True):
        data = data[:at] + junk + data[at + lost :]
    return data
