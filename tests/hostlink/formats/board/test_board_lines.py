import math
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hostlink.formats.board import lines as board_lines
from hostlink.formats.board.line_settings import LineSettings
from hostlink.formats.board.lines import BadLine, LineDecoder, format_line, parse_line
from hostlink.formats.board.log import LogReader
from hostlink.model.events import Drive, Sample, Ticks


def decode(lines, **tables):
    counts = Counter()
    return list(LogReader(lines, counts, LineSettings.from_tables(tables)).events()), counts


def only(kind, events):
    return [event for event in events if isinstance(event, kind)]


def xmodem(data):
    crc = 0
    for byte in data:
        crc ^= byte << 8
        for _ in range(8):
            crc = (crc << 1 ^ (0x1021 if crc & 0x8000 else 0)) & 0xFFFF
    return crc


@pytest.mark.parametrize(
    "text",
    [
        "ms:12345,v:0.10,omega:-0.50,temp:21.4",
        "ms:12345\tv:0.10\tomega:-0.50\ttemp:21.4\r\n",
        " ms:12345 v:.1 omega:-5e-1 temp:+21.4 ",
        "MS: 12345, V: 0.10, Omega: -0.50, temp: 21.40,",
    ],
)
def test_every_plotter_spelling_reads_alike(text):
    line = parse_line(text.encode())
    assert (line.ms, line.command, line.values) == (12345, (0.1, -0.5), {"temp": 21.4})


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        (b"\xff\xfems:1,v:0,omega:0", board_lines.JUNK),
        (b"ms:1,\x1b[2J:1", board_lines.JUNK),
        (b"Setup done", board_lines.TEXT),
        (b"345,v:0.10,omega:-0.50", board_lines.CUT),
        (b"ms:1,v:0.10,omega:", board_lines.CUT),
        (b"ms:1,v:0.ms:61,v:0.1,omega:0", board_lines.CUT),
        (b"ms:1,ms:61,v:0.1,omega:0", board_lines.CUT),
        (b"ms:1,v:0,10,omega:0,50", board_lines.CUT),
        (b"ms:1,v:nan,omega:0", board_lines.BAD_MOTION),
        (b"ms:1,left:5,right:1e999", board_lines.BAD_MOTION),
        (b"ms:1,v:0,omega:0,checksum:1", board_lines.BAD_CHECKSUM),
        (b"a:1," * 300, board_lines.TOO_LONG),
    ],
)
def test_a_bad_line_has_a_named_cause(raw, cause):
    with pytest.raises(BadLine, match=cause):
        parse_line(raw)


def test_the_checksum_is_xmodem_of_all_before_its_label():
    assert xmodem(b"123456789") == 0x31C3
    body = b"ms:60,v:0.25,omega:-1,"
    assert format_line({"ms": 60, "v": 0.25, "omega": -1}, checksum=True) == body + b"crc:%d\r\n" % xmodem(body)
    assert parse_line(body + b"checksum:%d" % xmodem(body)).checked


@given(st.integers(0, 60), st.integers(0, 255), st.sampled_from(["change", "drop", "cut"]))
def test_damage_to_a_checked_line_never_changes_a_reading(place, byte, damage):
    lines = [format_line({"ms": 60 * n, "v": 0.25, "omega": -0.5, "temp": 21.25}, checksum=True) for n in range(9)]
    line = lines[5]
    place %= len(line)
    lines[5] = (
        line[:place] + {"change": bytes([byte]) + line[place + 1 :], "drop": line[place + 1 :], "cut": b""}[damage]
    )
    events, _ = decode(lines)
    assert {(drive.speed_m_s, drive.turn_rate_rad_s) for drive in only(Drive, events)} == {(0.25, -0.5)}
    assert all(sample.values in ({}, {"temp": 21.25}) for sample in only(Sample, events))
    assert len(only(Drive, events)) >= 8


@given(st.lists(st.binary(max_size=30) | st.from_regex(rb"\A((ms|v|omega|left|right|a):-?[0-9]{1,11},){1,5}\Z")))
def test_any_lines_give_finite_events_in_time_order(lines):
    events, _ = decode(lines)
    times_s = [event.time_s for event in events]
    assert times_s == sorted(times_s) and all(map(math.isfinite, times_s))


def test_a_label_becomes_a_channel_on_its_third_line_and_a_garbled_one_never():
    lines = [f"ms:{n},{'tmep' if n == 3 else 'temp'}:{'ovf' if n == 5 else n}" for n in range(6)]
    decoder = LineDecoder(Counter())
    values = [reading.line.values for line in lines for reading in decoder.feed(line)]
    assert values == [{}, {}, {"temp": 2}, {}, {"temp": 4}, {}]
    assert decoder.counts == {board_lines.UNCONFIRMED: 3, board_lines.NOT_FINITE: 1}


def test_a_checksum_or_a_saved_log_keeps_a_channels_first_readings():
    (reading,) = LineDecoder(Counter()).feed(format_line({"ms": 0, "temp": 7}, checksum=True))
    assert reading.line.values == {"temp": 7}
    events, _ = decode(f"ms:{n},{'tmep' if n == 1 else 'temp'}:{n}" for n in range(4))
    assert [sample.values for sample in events] == [{"temp": 0}, {}, {"temp": 2}, {"temp": 3}]


def test_the_tail_of_a_label_is_not_a_channel():
    lines = [line for n in range(9) for line in (f"ms:{n},v:0,omega:0,temp:1", "ega:0,temp:1", "mp:1")]
    events, counts = decode(lines)
    assert {label for sample in only(Sample, events) for label in sample.values} == {"temp"}
    assert counts[board_lines.CUT] >= 16


def test_endless_new_labels_stop_at_the_limit():
    events, _ = decode(f"ms:{n},label{n // 3}:1" for n in range(3300))
    assert len({label for sample in events for label in sample.values}) == board_lines.MAX_LABELS


@pytest.mark.parametrize("signed", [False, True])
def test_time_runs_on_through_the_wrap_of_millis(signed):
    first = (1 << 31 if signed else 1 << 32) - 100
    printed = [(first + 60 * n + signed * 2**31) % 2**32 - signed * 2**31 for n in range(5)]
    events, counts = decode(f"ms:{ms},v:1,omega:0" for ms in printed)
    assert [drive.time_s - first / 1000 for drive in only(Drive, events)] == pytest.approx(
        [0, 0.06, 0.12, 0.18, 0.24], abs=1e-6
    )
    assert not counts


@pytest.mark.parametrize("uptime_ms", [90_000, 40 * 86_400_000])
def test_a_reset_restarts_the_ticks_and_keeps_time_going(uptime_ms):
    stamps = [(uptime_ms, 9000), (uptime_ms + 60, 9050), (60, 0), (120, 50)]
    events, counts = decode(f"ms:{ms},left:{count},right:{count}" for ms, count in stamps)
    ticks = only(Ticks, events)
    assert [(tick.left, tick.restarted) for tick in ticks] == [(9000, True), (9050, False), (0, True), (50, False)]
    assert ticks[-1].time_s - ticks[0].time_s == pytest.approx(0.18, abs=1e-6)
    assert counts == {board_lines.RESETS: 1}


@pytest.mark.parametrize(
    "stray", ["ms:9012,left:9100,right:0", "ms:990120,left:9100,right:0", "ms:90120,left:910,right:0"]
)
def test_a_lost_or_doubled_digit_is_not_a_reset(stray):
    lines = [f"ms:{90_000 + 60 * n},left:{9000 + 50 * n},right:0" for n in range(5)]
    events, counts = decode([*lines[:2], stray, *lines[3:]])
    assert [(tick.time_s, tick.left) for tick in only(Ticks, events)] == [
        (90, 9000),
        (90.06, 9050),
        (90.18, 9150),
        (90.24, 9200),
    ]
    assert counts == {board_lines.STRAY: 1}


def test_a_real_pause_and_a_slow_board_lose_no_line():
    stamps = [0, 60, 30_000, 30_060, 40_000, 50_000, 60_000]
    events, counts = decode(f"ms:{ms},v:1,omega:0" for ms in stamps)
    assert [drive.time_s * 1000 for drive in only(Drive, events)] == stamps and not counts


@pytest.mark.parametrize(("bits", "low"), [(16, -(2**15)), (16, 0), (32, -(2**31)), (32, 0)])
def test_ticks_run_on_through_an_overflow(bits, low):
    counts = [low + (-75 + 50 * n) % 2**bits for n in range(4)]
    events, _ = decode(f"ms:{60 * n},left:{count},right:0" for n, count in enumerate(counts))
    assert [tick.left - counts[0] for tick in only(Ticks, events)] == [0, 50, 100, 150]


def test_a_line_with_commands_and_ticks_gives_only_one_of_them():
    line = ["ms:0,v:1,omega:2,left:3,right:4,heading:0.5"]
    assert decode(line)[0] == [Drive(0, 1, 2, 0.5), Sample(0, {})]
    assert decode(line, wheels={})[0] == [Ticks(0, 3, 4, 0.5, restarted=True), Sample(0, {})]
