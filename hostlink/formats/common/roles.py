"""The roles that a table's column or a board's label can play: what each measures, and its usual names."""

from typing import NamedTuple

from hostlink.formats.common.units import Quantity


class Role(NamedTuple):
    """`titles` are patterns for a column's title as lower-case words, the best first. A column that fits is taken.

    One such as `millis in ms` also gives the unit that such a column usually has. `labels` is a pattern for a board's
    label in lower case, less its spaces and punctuation. A label that fits is only suggested.
    """

    quantity: Quantity | None = None
    titles: tuple[str, ...] = ()
    labels: str = ""
    usual_to_si: float = 1.0  # where no unit is stated
    loose_titles: tuple[str, ...] = ()  # These fit sentences too, so they are tried only once the header is known.


TIME_TITLES = r"time|time ?stamp|stamp|date ?time|zeit|uhrzeit|heure|hora"
DATE_TITLES = r"((gps|utc|local) ?)?(date|datum|fecha)( utc)?"
TIME_LABELS = ("t", "time", "timestamp", "millis", "micros", "uptime")
ARDUINO_CLOCKS = {"millis": "ms", "micros": "us"}  # with their units

_ERROR = r"(accuracy|acc|error|err|sigma|sd|std|stdev|uncertainty|precision)"
_LIKE_WGS_84 = r"wgs ?(84)?|nad ?83|etrs ?89|gda ?\d+"  # to a metre or two
_MOTOR = "(pwm|motor|mot|power|pwr|duty|throttle|cmd|m)+(speed|spd)?"
_ENCODER = "(enc|encoder|ticks?|counts?|cnt|pulses?|odo|odom|steps?|wheel|pos)+"


def _of_side(part: str, side: str, number: str) -> Role:
    return Role(labels=f"{part}({side}|{side[0]}|{number})|({side}|{side[0]}){part}")


def _coordinate(names: str, sides: str) -> Role:
    return Role(titles=(names, rf"(.* |gps|gnss|decimal)?({names})( (dd|dec|decimal|gps|{_LIKE_WGS_84}|{sides}))*"))


def _axis(axis: str, names: str) -> Role:
    kind = r"(point|pos|position|coord|coordinate|map|local|utm|gps)"
    usual = rf"(\w+ )?({names})|{kind} ?({axis}|{names}|{names[0]})|{axis} ?{kind}|.* position {axis}"
    return Role("length", (axis, usual, rf"({axis}|{names}) ({_LIKE_WGS_84}|nad ?27|utm ?\w*)"))


ROLES: dict[str, Role] = {
    "t": Role(
        "time",
        (
            TIME_TITLES,
            "t",
            r"((.* )?(time|stamp|header|elapsed) )?(secs?|seconds?)",
            "ms|millis in ms",
            "micros in us",
        ),
        f"({'|'.join(TIME_LABELS)}|ts|now|elapsed|ms|us|secs?|seconds)(ms|us|s)?",
        loose_titles=(
            r"(.* |gps|utc)?(time|time ?stamp|utc|first seen|seconds elapsed)( .*)?",
            "fiducial",
            DATE_TITLES,
        ),
    ),
    "ms": Role("time", usual_to_si=1e-3),
    "date": Role(titles=(DATE_TITLES,)),
    # Motion.
    "pwm_left": _of_side(_MOTOR, "left", "a|1"),
    "pwm_right": _of_side(_MOTOR, "right", "b|2"),
    "left": _of_side(_ENCODER, "left", "a|1"),
    "right": _of_side(_ENCODER, "right", "b|2"),
    "v": Role(
        "speed",
        (r"v|speed|(forward|linear) (velocity|speed)|.*\blinear x",),
        "(cmd)?(speed|spd|vel|velocity|vx|lin|linear(x|vel|speed)?|forward)",
    ),
    "omega": Role(
        "turn rate",
        (r"omega|(turn|yaw) rate|angular (velocity|speed)|.*\bangular z",),
        "(cmd)?(w|wz|turn(rate)?|ang|angular(z|vel|speed)?|rot)",
    ),
    "gyro": Role("turn rate", labels="(imu)?(gz|gyz|gyro?z|gyroscopez|rotationz|gyro|yawrate)"),
    "compass": Role("angle", labels="(imu)?(compass|bearing|azimuth|hdg|(mag|compass)?heading)"),
    "heading": Role("angle", ("heading|yaw|theta",), "theta"),
    **{f"q{axis}": Role(titles=(rf"q {axis}|.*\b(orientation|rotation|quaternion|quat) {axis}",)) for axis in "xyzw"},
    # Position.
    "x": _axis("x", "easting|rechtswert"),
    "y": _axis("y", "northing|hochwert"),
    "lon": _coordinate("lon|lng|long|longitude|longitud|longitudine|längengrad|lengtegraad", "e|w|east|west"),
    "lat": _coordinate("lat|latitude|latitud|latitudine|breitengrad|breedtegraad", "n|s|north|south"),
    "lon side": Role(titles=(r"e ?w|east west|(lon|lng|long|longitude) ?(dir\w*|hem\w*|ref|e ?w|ind\w*)",)),
    "lat side": Role(titles=(r"n ?s|north south|(lat|latitude) ?(dir\w*|hem\w*|ref|n ?s|ind\w*)",)),
    "sigma": Role(
        "length",
        (
            "sigma",
            rf"(\w+ )?(horizontal|horiz|hor|h) ?{_ERROR}( in)?|{_ERROR} (horizontal|h)|eph|h ?rms",
            rf"(gps|gnss|position|pos|location|coordinate|fix) ?{_ERROR}( in)?|accuracy|genauigkeit|epe",
        ),
    ),
    "sigma_x": Role("length"),
    "sigma_y": Role("length"),
    "hdop": Role(titles=(r"(\w+ )?h ?dop|horizontal dilution.*",)),
    "fix": Role(titles=(r"(gps |gnss )?fix( (quality|type|status|valid))?", r"(gps |num )?(sats?|satellites)( used)?")),
    # What a row is of.
    "line": Role(titles=(r"((survey|flight) )?line( (no|nr|num|number|id|name))?|transect",)),
    "channel": Role(
        titles=(
            r"((sensor|device|channel|beacon|ap|measurement|parameter|data|value) )?(name|id|type)|sensor|device"
            r"|channel|beacon|parameter|variable|quantity|measurement|metric|analyte|pollutant|key|topic|label"
            r"|b?ssid|mac( address)?",
        )
    ),
    "level": Role(
        titles=(r"((water|sea|tide|lake) )?(level|height|stage)|tide|verified", r"(.* )?(level|mag|field|nt)")
    ),
}
QUANTITIES: dict[str, Quantity] = {name: role.quantity for name, role in ROLES.items() if role.quantity}
