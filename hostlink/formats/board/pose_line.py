"""The line that tells a board its pose. It fits the 63 bytes that an Arduino buffers, in an area under 20 m wide."""

import binascii
import math

from hostlink.model.estimates import STATES, Estimate, widest_sd_m

TAG = "pose1"  # the number is its version; fields may be added at the end without changing it
OLDEST_MS = 99_999
WIDEST_M = 9999.0


def format_pose(pose: Estimate, age_s: float, next_sample_m: tuple[float, float] | None) -> bytes:
    """`pose1:X,Y,HEADING,SD,HEADING_SD,STATE,AGE_MS,NEXT_X,NEXT_Y*CRC`, whose CRC is of all before the star."""
    sd_m, heading_sd_rad = min(widest_sd_m(pose), WIDEST_M), math.sqrt(max(pose.var_heading_rad2, 0.0))
    age_ms = min(max(round(age_s * 1000), 0), OLDEST_MS)
    next_x_m, next_y_m = next_sample_m or (math.nan, math.nan)
    body = (
        f"{TAG}:{pose.x_m:.3f},{pose.y_m:.3f},{pose.heading_rad:.3f},{sd_m:.3f},{heading_sd_rad:.3f},"
        f"{STATES.index(pose.state)},{age_ms},{next_x_m:.2f},{next_y_m:.2f}"
    ).encode()
    return b"%s*%04X\n" % (body, binascii.crc_hqx(body, 0))
