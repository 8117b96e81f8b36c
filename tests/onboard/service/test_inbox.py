import threading

from hypothesis import given
from hypothesis import strategies as st

from hostlink.model.events import Drive, Fix, Frame, Sample
from onboard.service import inbox as inbox_module
from onboard.service.inbox import FRAMES_SHED, LATE_BOARD_S, MAX_FRAMES, MAX_SAMPLE_WAIT_S, SAMPLES_SHED, Inbox
from tests.onboard.service.harness import wait_for


class Clock:
    now_s = 100.0

    def __call__(self):
        return self.now_s


def due(inbox):
    return list(iter(lambda: inbox.take(0.0), None))


def test_without_a_camera_nothing_is_held_back():
    inbox = Inbox(Clock())
    events = [Drive(100.0, 0.1), Sample(100.0, {"temp": 1.0})]
    for event in events:
        inbox.put(event)
    assert due(inbox) == events


def test_it_remembers_for_a_while_how_late_a_batch_of_lines_came():
    inbox = Inbox(Clock())
    for time_s in (98.5, 99.0, 99.5, 100.0):
        inbox.put(Sample(time_s, {}))
    assert inbox.lateness_s(100.0) == 1.5 and 1.2 < inbox.lateness_s(102.0) < 1.5 and inbox.lateness_s(120.0) == 0


def test_a_late_frame_takes_its_place_among_the_commands():
    clock = Clock()
    inbox, taken = Inbox(clock), []
    for tick in range(100):
        clock.now_s = 100 + tick * 0.05
        if tick % 4 == 0:
            inbox.put(Frame(clock.now_s - 0.23, b""))
        inbox.put(Drive(clock.now_s, 0.1))
        taken += due(inbox)
    times_s = [event.time_s for event in taken]
    assert times_s == sorted(times_s) and sum(isinstance(event, Frame) for event in taken) == 25
    assert not inbox.counts


def test_a_frame_waits_for_a_late_board_but_not_for_one_that_is_out():
    clock = Clock()
    inbox, lines = Inbox(clock), [Drive(99.0 + 0.05 * number, 0.1) for number in range(31)]
    for line in lines[:21]:
        inbox.put(line)
    clock.now_s = 100.5
    frame = Frame(100.42, b"")
    inbox.put(frame)
    assert due(inbox) == lines[:21]
    for line in lines[21:]:
        inbox.put(line)
    clock.now_s += 0.1
    assert due(inbox) == [*lines[21:29], frame, *lines[29:]]
    clock.now_s += LATE_BOARD_S
    frame = Frame(clock.now_s, b"")
    inbox.put(frame)
    clock.now_s += 0.1
    assert due(inbox) == [frame] and not inbox.counts


def test_a_board_that_prints_seldom_holds_no_frame_back():
    clock = Clock()
    inbox = Inbox(clock)
    for tick in range(40):
        clock.now_s = 100 + tick * 0.2
        events = [*([Drive(clock.now_s, 0.1)] if tick % 5 == 0 else []), Frame(clock.now_s, b"")]
        for event in events:
            inbox.put(event)
        assert due(inbox) == events


@given(st.lists(st.tuples(st.sampled_from(["drive", "frame", "sample", "take"]), st.floats(0, 2)), max_size=80))
def test_commands_always_come_through_in_order_and_whatever_else_is_lost_is_counted(actions):
    clock = Clock()
    inbox, given_events, taken = Inbox(clock), [], []
    for action, pause_s in actions:
        clock.now_s += pause_s
        if action == "take":
            taken.append(inbox.take(0.0))
            continue
        time_s = clock.now_s
        given_events.append(
            {"drive": Drive(time_s, 1), "frame": Frame(time_s, b""), "sample": Sample(time_s, {})}[action]
        )
        inbox.put(given_events[-1])
    inbox.close()
    taken += due(inbox)

    def only(kind, events):
        return [event for event in events if isinstance(event, kind)]

    assert only(Drive, taken) == only(Drive, given_events)
    assert len(only(Frame, taken)) + inbox.counts[FRAMES_SHED] == len(only(Frame, given_events))
    assert len(only(Sample, taken)) + inbox.counts[SAMPLES_SHED] == len(only(Sample, given_events))


def test_a_backlog_of_frames_is_bounded_and_the_newest_wins():
    clock = Clock()
    inbox = Inbox(clock)
    for _ in range(50):
        clock.now_s += 0.01
        inbox.put(Frame(clock.now_s, b""))
    assert len(inbox) == MAX_FRAMES
    assert due(inbox) == [Frame(clock.now_s, b"")] and inbox.counts[FRAMES_SHED] == 49


def test_samples_from_a_slow_start_are_kept_but_those_behind_a_stuck_loop_are_not():
    clock = Clock()
    inbox = Inbox(clock)
    for expected in (1, 0):
        inbox.put(Sample(clock.now_s, {"temp": 1.0}))
        clock.now_s += 10 * MAX_SAMPLE_WAIT_S
        assert len(due(inbox)) == expected
    assert inbox.counts[SAMPLES_SHED] == 1


def test_a_full_inbox_makes_the_board_wait_but_never_the_loop(monkeypatch):
    monkeypatch.setattr(inbox_module, "MAX_EVENTS", 4)
    inbox, commands = Inbox(), [Drive(float(number), 0.1) for number in range(20)]
    board = threading.Thread(target=lambda: [inbox.put(command) for command in commands])
    board.start()
    wait_for(lambda: len(inbox) == 4, "a full inbox")
    inbox.put(Fix(0.0, 0.0, 0.0, 1.0), wait=False)
    assert len(inbox) == 4 and inbox.counts.total() == 1
    assert [inbox.take(30.0) for _ in commands] == commands
    board.join()
