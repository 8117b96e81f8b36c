"""The localiser's constants that are real choices. They were set on the simulator and on recorded drives.

A *cell* is the map's spacing, a *sigma* is a channel's standard deviation, and a *length* is its length scale.
"""

import math
from typing import NamedTuple

import numpy as np

from onboard.frontend.tuning import SAMPLE_CELLS

# The pose filter. Checkpoints hold arrays of these sizes.
CLONES = 128  # past positions in the state; an update's cost grows as the square of this
RECENT_CLONES = 14  # more of them, kept by the clock, so that a fix may come 2.6 s late
RECENT_INTERVAL_S = 0.2  # seconds between those; the track is taken as straight in between
LONGEST_LEG_S = 0.5  # seconds; a longer leg is cut up, so that a late fix finds a clone near its time
SHARPEST_LEG_RAD = 0.2  # radians; a sharper one is too, which keeps the midpoint rule within 0.2% of the arc

# Fixes
FIX_GATE = 18.42  # chi-square with two degrees of freedom: one honest fix in 10,000 is refused
FIXES_TO_OVERRULE = 5  # refused fixes in a row that agree: too many for a glitch, so the pose is what is wrong
OVERRULED_HEADING_RAD = 0.3  # radians of deviation then added to the heading, which is the usual cause
USEFUL_TURN_SIGMA_RAD = 0.6  # radians; fixes that tell the heading worse than this do not turn it
AIDED_S = 5.0  # seconds for which the state names a fix or a loop closure, so that it does not flicker

# Hyperparameters of a channel. Checkpoints hold sums over this grid.
LENGTHS_CELLS = np.geomspace(1.0, 45.0, 12)  # cells: from the finest that the map holds, to nearly flat
NOISES = np.geomspace(0.008, 2.0, 7)  # sigmas: from a clean sensor to one that is mostly noise
NEIGHBOUR_SAMPLES = 6  # samples in a row that are compared; odometry is good over so few
MEMORY_SAMPLES = 2000  # samples after which old ground has faded, since a site's parts differ
VARIANCE_FACTOR = 1.5  # sigma squared over the values' variance: a drive sees only part of a field
VARIANCE_WEIGHT = 2.0  # nats for each squared log ratio away from that; neighbours alone hardly tell sigma


class PassModel(NamedTuple):
    """How two passes over one place differ, in sigmas."""

    pass_sigma: float  # of an error that each pass has to itself, and that varies slowly along it
    pass_cells: float  # that error's length is this many cells,
    pass_lengths: float  # plus this many of the field's lengths
    heading_gain: float  # the share of the field's pattern that depends on the heading
    heading_level: float  # the sigma of an offset that turns with the robot
    smoothing: float  # the factor on the length: fine detail may not repeat


# A channel's repeatability is its probability of following the first of these.
PASS_MODELS = (PassModel(0.12, 2.0, 0.0, 0.02, 0.1, 1.0), PassModel(0.7, 0.0, 0.8, 0.1, 0.2, 2.0))  # close, and loose
FIRST_REPEATABILITY = 1 / (1 + math.exp(4.5))  # about 1%: too high bends the track, too low only learns slowly
REPEATABILITY_FORGETTING = 0.01  # share returned to that at each block, so that no verdict is final
PEAK_REPEATABILITY_FADE = 0.95  # factor a block on its recent peak, which outlasts the bad matches of a lost robot
TEMPERING = 0.7  # power on likelihoods: channels are scored as if independent, and old samples are used again

# Loop closure
BLOCK_SAMPLES = 8  # samples matched as one rigid piece: long enough to have a shape, short enough not to bend
CONTEXT_SAMPLES = 2  # samples of the block before that are conditioned on, so that their evidence counts once
OWN_PASS_CELLS = 6 * SAMPLE_CELLS  # cells behind the block in which samples share its errors, and are no evidence
MOST_OLD_SAMPLES = 32  # samples of earlier passes in a match; its cost grows as the square of this
REACH_CELLS = 2.5  # cells within which an old sample says something of a new one,
REACH_SIGMAS = 2.5  # plus this many deviations of the distance between them
GRID_SIGMAS = 3.3  # deviations that the alignment grid spans each way, which hold 99.9% of the prior
GRID_NODES = (7, 11)  # fewest and most nodes on each of its axes; a match's cost is their product
GRID_CELLS = 0.25  # cells between nodes; the field has no finer detail to align
VARIANCE_RATIOS = (1e-3, 1.5)  # least and most posterior over prior variance, so that an update can be undone
AIDING_SHRINKAGE = 0.1  # share of a variance that a match must remove for the pose to count as field-aided
MISMATCH_REPEATABILITY = 0.25  # repeatability lost in one match that suggests that the robot was moved
MISMATCH_ODDS = 0.2  # odds of a match against none, below which it suggests the same

# Writing to the map. A sample waits for its block to close, so that later evidence can move it first.
LONGEST_WAIT_S = 4.0  # seconds, so that a slow or parked robot's map stays current
SAMPLES_A_SITE = 3  # samples kept for each of the map's sites: about three passes over all of it
SAMPLE_CAPACITY = (2048, 16384)  # fewest and most samples kept; every loop closure scans them all

# Relocalisation. The *unmoved* probability is that the pose filter was right all along.
SUSPECTING_REPEATABILITY = 0.5  # that a channel needs before it may speak against the wheels
UNMOVED_ON_SUSPICION = 0.9  # at the start of a check: most mismatches are not moves
UNMOVED_AFTER_CARRYING = 0.6  # after a restart or a pick-up: robots are often put back where they were
LOST_BELOW = 0.002  # unmoved probability at which the robot is lost; low, since that stops the mapping
HOLD_BELOW = 0.7  # unmoved probability at which samples are held back from the map
CLEARED_ABOVE = 0.995  # unmoved probability at which a check ends
CHECK_SAMPLES = 3 * BLOCK_SAMPLES  # samples after which a check that found nothing ends; twice this while holding
PARTICLES = 12_000  # particles: dense enough for a room's places and headings, at milliseconds a sample
MOST_CHANNELS = 8  # channels that each particle is scored on, which bounds a step's time
FRESH_PARTICLES = 0.1  # share drawn anew at each sample, for a robot that only now reaches known ground
FRESH_BELIEF = 1e-3  # probability that they get, which is too little to unseat a good match
ROUGHENING_CELLS = 0.12  # cells of noise for the root of each cell driven, so that resampled copies part
ROUGHENING_RAD = 0.02  # radians, likewise
PARTICLE_CELLS2 = 0.25  # cells squared: the variance of the patch that one particle stands for
MOST_REPEATABILITY = 0.98  # at the start of a search, so that one channel that has changed cannot veto a place
FOUND_CELLS = 2.0  # cells of spread within which loop closure can take over
FOUND_RAD = 0.35  # radians, likewise
FOUND_SHARE = 0.95  # probability that must lie on that one place
FOUND_NATS = 8.0  # nats of evidence over unmapped ground, so that a chance likeness is not taken
FOUND_SAMPLES = 6  # samples over which it must have built up
WIDE_START_RAD = 0.5  # radians; a start less sure than this is beyond a linearised filter, so it is searched for
