"""A real mirror frame's whole step (decoding, features, alignment, pose and map) against only decoding its JPEG."""

import io
import sys

from PIL import Image

from hostlink.model.events import Frame
from onboard.engine.step import Engine
from onboard.replay.sources import open_source
from tests.benchmarks.ratios import report, seconds
from tests.support import SHARED

RUN = SHARED / "data" / "omnicam"
ROUNDS = 5
EVENTS_A_TURN = 100  # short enough that both meet the same load, and long enough that each has warm caches


def decode(frame):
    Image.open(io.BytesIO(frame.image)).load()


def one_round(config, events):
    """The means over the run. The commands between frames count toward the frames' steps."""
    engine = Engine(config, frames=True)
    engine.warm_up()
    step_s, decode_s = 0.0, []
    for first in range(0, len(events), EVENTS_A_TURN):
        turn = events[first : first + EVENTS_A_TURN]
        step_s += sum(seconds(engine.step, event) for event in turn)
        decode_s += [seconds(decode, event) for event in turn if isinstance(event, Frame)]
    return (step_s + seconds(engine.flush)) / len(decode_s), sum(decode_s) / len(decode_s)


def main():
    if not RUN.is_dir():
        print(f"skipped: the recording is not in {RUN}")
        return False
    source = open_source(RUN)
    events = list(source.events())
    step_s, decode_s = zip(*(one_round(source.config, events) for _ in range(ROUNDS)), strict=True)
    return not report("a frame's step / decoding its JPEG", step_s, decode_s, at_most=15)


if __name__ == "__main__":
    sys.exit(main())
