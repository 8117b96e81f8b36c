"""The rows of bench_commands: what each one runs, at what size, and its limits."""

from collections.abc import Callable
from dataclasses import dataclass

from tests.benchmarks import file_work as files
from tests.benchmarks import live_work as live
from tests.calibration.fits.known import GAS, SLUGGISH

SIZES = "small", "usual", "large"


@dataclass(frozen=True)
class Row:
    name: str
    label: str  # It may hold a place for the amount.
    prepare: Callable
    usual: int | None = None  # the amount of input, or None if the input is fixed
    small: int | None = None  # by default, a tenth of the usual amount
    large: int | None = None  # by default, ten times the usual amount
    real_time: bool = False  # It mostly waits, so the two versions run at once.
    shared: bool = False  # It needs ../shared.
    # The limits at the usual size.
    most_ratio: float | None = None  # of the baseline's time
    most_mb: float | None = None
    most_of_peer: float | None = None  # of the first peer's time, and then no more than its memory
    most_over_peer_s: float | None = None
    # The limits at the large size.
    most_large_mb: float | None = None
    most_time_growth: float = 15  # over ten times the input
    most_memory_growth: float = 10

    def amounts(self, sizes):
        """By size. A fixed input has only its usual size."""
        if self.usual is None:
            return {"usual": None} if "usual" in sizes else {}
        amounts = self.small or self.usual // 10, self.usual, self.large or 10 * self.usual
        return {size: amount for size, amount in zip(SIZES, amounts, strict=True) if size in sizes}


def _recorded(verb, name, **limits):
    return Row(f"{verb}-{name}", f"`{verb}` of `{name}`", files.recorded(verb, name), shared=True, **limits)


def _drive(verb, **limits):
    return Row(f"{verb}-drive", f"`{verb}`, 300 s, four channels", files.the_drive(verb), shared=True, **limits)


def _map(rows, **limits):
    return Row(f"map-{rows}", "`map`, {:,} rows", files.survey("map"), rows, **limits)


def _live(name, label, prepare, seconds=30, **limits):
    return Row(name, label, prepare, seconds, real_time=True, **limits)


def _host(name, *lines, **options):
    return _live(name, f"`{name}`, with a drive of {{:,}} s", live.beside_robot(*lines, **options), small=10)


def _calibrate(what, seconds, small, **scenario):
    label = f"`calibrate {what}`, {{:,}} s"
    return Row(f"calibrate-{what}", label, files.calibrate(what, **scenario), seconds, small)


def _mapper(name, label, prepare):
    return Row(f"mapper-{name}", f"`Mapper`, {{:,}} s: {label}", prepare, 120)


_CAMERA = "The service, a camera and four channels, {:,} s", live.service(4, frames=True)
_KILL = "The first pose after a kill, with {:,} s to replay", live.kill
_FETCH = "fetch-map {address} --out site.fsmap"

HEADLINE = [
    _drive("replay", most_ratio=0.5, most_mb=250),
    _recorded("replay", "omnicam", most_ratio=0.7, most_mb=250),
    _drive("refine", most_ratio=0.5, most_mb=350),
    _recorded("replay", "maze", most_ratio=0.5),
    _recorded("refine", "maze", most_ratio=0.5),
    _map(150, small=30, most_ratio=1.0, most_mb=200),
    _map(1500, most_of_peer=0.2),
    _map(100_000, most_ratio=0.7, most_mb=250, most_large_mb=1000),
    # It refuses over 2,000 places.
    Row("regress", "`regress`, {:,} rows", files.survey("regress"), 1500, large=2000, most_ratio=0.1, most_mb=400),
    Row("fuse-ozone", "`fuse` of `ozone`", files.fuse_ozone, shared=True, most_ratio=0.3),
    _live("service-channels", "The service, eight channels, {:,} s", live.service(8), most_mb=320),
    _live("service-camera", *_CAMERA, large=1200, most_mb=320, most_large_mb=350),
    Row("first-start", "A first start, with its compiler", live.first_start, most_ratio=0.6, most_mb=350),
    # The large size is the longest time between checkpoints.
    _live("kill", *_KILL, seconds=20, large=900, most_over_peer_s=2),
]
OTHERS = [
    Row("help", "`--help`", files.plain("--help")),
    Row("replay-room", "`replay`, {:,} s in a room", files.replay_room, 700, most_mb=400, most_memory_growth=1.1),
    Row(
        "replay-building",
        "`replay`, two laps of {:,} m²",
        files.replay_building,
        1800,
        most_mb=400,
        most_large_mb=400,
    ),
    Row("replay-camera", "`replay`, {:,} s of frames", files.replay_camera, 120),
    Row(
        "replay-floor",
        "`replay` of four `floor` drives",
        files.recorded("replay", *(f"floor-a{n}" for n in "1234")),
        shared=True,
    ),
    Row("refine-hall", "`refine`, {:,} s in a hall", files.refine_hall, 360, most_large_mb=2000),
    Row("map-refusal", "`map`, refusing 3 million rows", files.refused_survey),
    Row("fuse", "`fuse`, {:,} rows", files.survey("fuse"), 1500),
    Row("regressor", "`UncertainPositionRegressor`, {:,} rows", files.regressor, 200),
    _mapper("sample", "`place`, `drive`, `sample`", files.mapper()),
    _mapper("sensors", "`ticks`, `gyro`, `compass`, `fix`", files.mapper_with_every_sensor),
    _mapper("frame", "`frame`", files.mapper(frames=True, fields=())),
    _mapper("map", "then `map` ten times", files.mapper(*[("map",)] * 10)),
    _mapper("save-map", "then `save_map` ten times", files.mapper(*[("save_map", "site.fsmap")] * 10)),
    Row("export", "`export`, {:,} s", files.export, 360),
    Row("page", "`watch` and the page's first picture, {:,} s", live.page, 360),
    _calibrate("mirror", 48, 24, frames=True, frame_period_s=0.4, route="eight"),
    _calibrate("ceiling", 120, 30),
    _calibrate("wheels", 120, 30, motion=SLUGGISH),
    _calibrate("field", 120, 30, fields=[GAS], route="mow"),
    _calibrate("visual", 120, 40, frames=True),
    Row("locate", "`locate`, {:,} frames", files.locate, 100),
    Row("track", "`track`, {:,} frames", files.track, 300),
    Row("reproduce", "`reproduce --quick`", files.plain("reproduce", "--quick", *files.OUT)),
    Row("bench", "`bench`, one map", files.plain("bench", "--sides", 31)),
    Row("install", "`install --dry-run`", files.plain("install", "--dry-run", "--root", ".")),
    Row("demo", "`demo`, {:,} s", live.demo, 25, small=5),
    _host("capture", "capture {address} --seconds {seconds} --out out", driving=True),
    _host("console", "console status --config {config}"),
    _host("doctor", "doctor --config {config}", exits=(0, 1)),  # It exits 1 where the service is not installed.
    _host("pair", "pair add laptop --config {config}"),
    _host("send-fixes", "send-fixes {address} --sigma 10", stdin=b"15 15\n" * 100),
    _host("fetch-map", _FETCH),
    _host("send-map", _FETCH, "send-map {address} site.fsmap"),
]
ROWS = {row.name: row for row in HEADLINE + OTHERS}
