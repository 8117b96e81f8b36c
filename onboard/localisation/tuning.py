"""The localiser's constants that are real choices. They were set on the simulator and on recorded drives.

A *cell* is the map's spacing, a *sigma* is a channel's standard deviation, and a *length* is its length scale.
"""

from typing import NamedTuple

import numpy as np

from onboard.frontend.tuning import SAMPLE_CELLS
from onboard.localisation.settings import MotionSettings

# The pose filter. Checkpoints hold arrays of these sizes.
CLONES = 128  # past poses in the state; an update's cost grows as the square of this
RECENT_CLONES = 14  # more of them, kept by the clock, so that a fix may come 2.6 s late
RECENT_INTERVAL_S = 0.2  # seconds between those; the track is taken as straight in between
LONGEST_LEG_S = 0.5  # seconds; a longer leg is cut up, so that a late fix finds a clone near its time
SHARPEST_LEG_RAD = 0.2  # radians; a sharper one is too, which keeps the midpoint rule within 0.2% of the arc
HEADING_LEVER_CELLS = 2.0  # cells of position that a radian of heading is worth, in choosing clones to merge
FREEDOM = 5.0  # degrees of freedom of Student's t, for all that the filters are scored on
JUMP_M = 0.005  # metres; a larger correction shows in the pose's state


def _wheels(
    distance: float, veer: float, turn: float, speed_scale: float, turn_scale: float, bend: float, bias: float
) -> MotionSettings:
    return MotionSettings(
        distance_noise=distance,
        veer_noise=veer,
        turn_noise=turn,
        speed_scale_sigma=speed_scale,
        turn_scale_sigma=turn_scale,
        veer_sigma=bend,
        turn_bias_sigma=bias,
    )


# Wheels that nobody has measured
WHEEL_HYPOTHESES = (
    _wheels(0.005, 0.001, 0.001, 0.005, 0.001, 0.00003, 0.00003),
    _wheels(0.007, 0.0035, 0.003, 0.015, 0.005, 0.0005, 0.0002),
    _wheels(0.01, 0.012, 0.01, 0.03, 0.02, 0.004, 0.001),
    _wheels(0.015, 0.03, 0.02, 0.05, 0.05, 0.03, 0.008),
    _wheels(0.04, 0.1, 0.07, 0.08, 0.12, 0.08, 0.02),
)  # from encoders with a gyro, to motor commands on a loose floor
WHEEL_PRIORS = (0.2, 0.25, 0.25, 0.2, 0.1)  # their probabilities at first
USUAL_SPEEDS = (0.3, 0.2)  # m/s and rad/s of a small robot, to compare a noise by time with one by distance
MOST_NATS_AT_ONCE = 6.0  # nats that one measurement may cost a hypothesis, since it may be an outlier
LEARNT_WIDENING = 1.5  # on the variances reported: wheels slip more often than a normal distribution has it
LEADER_NATS = (0.5, 2.5)  # nats of hysteresis for switching to a filter with lower odometry noise, and with higher
GIVEN_UP_NATS = 12.0  # nats behind, at which a filter is begun again from the leader,
BEGUN_AGAIN_NATS = 5.0  # this many behind it, and one more for each hypothesis between the two

# No wheels: a boat, or a sensor in the hand
CARRIED_ACCELERATIONS = (0.01, 0.03, 0.1, 0.3, 1.0)  # m/s for the root of each second, one for each filter
CARRIED_SPEED_M_S = 1.5  # the speed's deviation at first: a walk
CARRIED_MEMORY_S = 30.0  # seconds over which a velocity is forgotten, so that the pose stops when the fixes do
LONGEST_CARRIED_S = 600.0  # seconds of a gap in the log for which it is taken to have gone on
CARRIED_STRAIGHT_S = 3.0  # seconds for which a course is held, as a smoother takes it
CARRIED_TURN_NOISE = 0.3  # radians for the root of each second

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
RELEARNT_SAMPLES = 500  # samples that they are learnt from, for a saved map that comes without them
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


CLOSE = PassModel(0.12, 2.0, 0.0, 0.02, 0.1, 1.0)  # as a magnetometer repeats
LOOSE = PassModel(0.7, 0.0, 0.8, 0.1, 0.2, 2.0)  # as signal strength does
# A channel's repeatability is its probability of following one of the first two.
PASS_MODELS = (PassModel(0.02, 2.0, 0.0, 0.0005, 0.02, 1.0), CLOSE, LOOSE)  # the first as a beacon's range does
FIRST_PASS_WEIGHTS = np.array([0.05, 0.02, 0.93])  # too high a repeatability bends the track; too low learns slowly
REPEATABILITY_FORGETTING = 0.01  # share returned to that at each block, so that no verdict is final
PEAK_REPEATABILITY_FADE = 0.95  # factor a block on its recent peak, which outlasts the bad matches of a lost robot
TEMPERING = 0.7  # power on likelihoods: channels are scored as if independent, and old samples are used again

# Loop closure
BLOCK_SAMPLES = 8  # samples matched as one rigid piece: long enough to have a shape, short enough not to bend
MATCHED_EVERY = 2  # samples between the matches of a growing block, or twice this while matches are strong
CONTEXT_SAMPLES = 2  # samples of the block before that are conditioned on, so that their evidence counts once
OWN_PASS_CELLS = 6 * SAMPLE_CELLS  # cells behind the block in which samples share its errors, and are no evidence
MOST_OLD_SAMPLES = 32  # samples of other passes in a match; its cost grows as the square of this
REACH_CELLS = 2.5  # cells within which an old sample says something of a new one,
REACH_SIGMAS = 2.5  # plus this many deviations of the distance between them
GRID_SIGMAS = 3.3  # deviations that the alignment grid spans each way, which hold 99.9% of the prior
GRID_NODES = (7, 11)  # fewest and most nodes on each of its axes; a match's cost is their product
GRID_CELLS = 0.25  # cells between nodes; the field has no finer detail to align
VARIANCE_RATIOS = (1e-3, 1.5)  # least and most posterior over prior variance, so that an update can be undone
AIDING_SHRINKAGE = 0.05  # share of a variance that a match must remove to be used,
AIDING_NATS = 0.05  # unless it tells this much in all, as one that only shifts the pose can
REPEATING_NATS = 3.5  # nats of evidence that the field repeats, before which no match moves the pose
COMPARED_NATS = 2.0  # nats for one filter's match, above which the others must read its old samples too
EVIDENCE_NATS = (-1.0, 12.0)  # the range that this is held to, so that it follows the ground
TESTED_NATS = 10.0  # nats below which a match is also tested against a field that depends only on the distance driven
UNLIKELY_PASS_MODEL = 0.01  # odds against the better of the first two, below which one waits for a whole block
MOST_ROBUST_WEIGHT = 2.0  # times its weight that a vector gains by fitting better than its covariance expects
REACH_LENGTHS = 0.25  # lengths within which an old sample is used, if that is further than REACH_CELLS
IMAGE_SHARING = 0.75  # each of an image's n features weighs n to minus this: they share errors, and give headings too
LOOSE_SHARE = 0.75  # of its evidence on the wheels that a loosely repeating channel is allowed
ARC_RAD = 0.05  # radians of turn beyond which a match moves the track along arcs: a linear move would stretch it
MISMATCH_REPEATABILITY = 0.25  # repeatability lost in one match that suggests that the robot was moved
MISMATCH_ODDS = 0.2  # odds of a match against none, below which it suggests the same

# Long loops
LONG_LOOP_CELLS = 3.0  # cells of deviation between the robot and old ground, beyond which a match's grid is too coarse,
LONG_LOOP_LENGTHS = 0.3  # if that is also this many lengths
LONG_LOOP_EVERY = 4  # samples between searches
LONG_TRAIL_LENGTHS = 6.0  # lengths of track that are tried: a wide choice of places needs more than a block,
LONG_TRAIL_CELLS = (20.0, 120.0)  # within these many cells,
LONG_TRAIL_SAMPLES = 30  # and at so many of its samples at most
PROVISIONAL_SAMPLES = 64  # samples after a long loop for which it can be undone; look-alikes are seldom longer
STAGE_RAD = 0.1  # radians by which one stage of the correction turns the track,
LONG_LOOP_STAGES = 6  # in up to this many stages
LONGEST_REACH_CELLS = 100.0  # cells from the robot beyond which no old ground is tried,
MOST_PLACES = 600  # and the most cells of it, which bound a step's time
BESIDE_CELLS = 1.5  # cells from an old sample within which the robot is tried
UNLIKELY_PLACE_NATS = 16.0  # nats against a place, beyond which no trail could prove it
LIKELY_FILTER = 0.02  # probability that a hypothesis of the wheels needs for its reach to count
PLACE_TURN_RAD = 0.1  # radians of deviation at most, among the three headings that are tried at a place

# Vectors in the robot's frame
HARD_IRON_SHARE = 1.0  # of the first reading: the hard iron's deviation before the robot has turned
KNOWN_IRON_SHARE = 0.5  # of the vector; until the hard iron's deviation is less, the vector does not steer
FIRST_VECTOR_SHARE = 0.5  # of the reading: the field's sigma, until that is learnt
FIRST_VECTOR_CELLS = 4.0  # cells: its length, likewise
VECTOR_LENGTHS = 1.0  # lengths over which the room's vector wanders back to the site's mean
VECTOR_NOISE = 0.1  # sigmas added to a reading's noise, for tilt and soft iron
OTHER_VECTOR_SIGMAS = (0.2, 0.05)  # of a later visit's sensor: its gain's error, and radians of its mounting
MAPPED_MEAN_SIGMAS = 0.5  # sigmas by which the mean of a part of a site differs from that of its whole map
VECTOR_STEP_CELLS = 0.8  # cells driven between the readings that are used as a compass,
VECTOR_STEP_RAD = 0.3  # or radians turned
SENSOR_ARM_M = 0.1  # metres that a sensor is taken to move for each radian that the robot turns
RECOUNTED_SIGMAS = 0.15  # sigmas by which the hard iron may change before its channels' moments are counted again

# Measurements of heading
HEADING_TEMPERING = 0.5  # power on their likelihoods in weighing the wheels, since their errors last a while
OUTLIER_SIGMAS = 2.5  # deviations beyond which an innovation is an outlier, or shows that the wheels slipped
NOISE_READINGS = 200  # readings over which a sensor's noise is averaged
CHECKED_TURN_RAD = 0.4  # radians of the wheels' turn that are compared with a sensor's at once,
CHECKED_TURN_S = 4.0  # if they come within about this many seconds
CHECKED_TURNS = 20  # such turns over which the comparison is averaged
MOST_TURN_GAIN = 3.0  # ratio between the two, beyond which the sensor is taken to be wrongly wired or labelled
GYRO_INTERVAL_S = 0.25  # seconds of readings in one update, which bounds the cost of a fast gyro
LONGEST_GYRO_GAP_S = 1.0  # seconds between readings, beyond which the turn between them is unknown
FIRST_GYRO_NOISE_RAD_S = 0.01  # a reading's noise, until that is learnt
LEAST_GYRO_NOISE = 0.001  # radians for the root of each second: tilt and vibration, which no reading shows
COMPASS_INTERVALS_S = (0.5, 0.1)  # seconds of readings in one update, and fewer if nothing else tells of turns
FIRST_COMPASS_NOISE_RAD = 0.1  # a reading's noise, until that is learnt
DISTURBANCE_RAD = 0.05  # radians by which iron nearby bends a bearing,
DISTURBED_M = 2.0  # alike over this many metres
COMPASS_SLIP_RAD = 0.3  # radians of disagreement that mean a slip, if they last
LONGEST_DISTURBANCE_M = 3.0  # for this many metres

# The camera. Parallax is the angle by which driving shifts what lies to the side.
VIEWS = 512  # stored views, of 2 kB each; checkpoints hold them
KEYFRAME_PARALLAX_RAD = 0.07  # radians at which a frame becomes a keyframe: more would bend the view too much
KEYFRAME_TURN_RAD = 0.5  # radians of turn, likewise, since the mask hides other parts of each view
KEYFRAME_CELLS = 2.0  # cells: the usual way between keyframes, for when the view cannot say
OVERDUE_SHARE = 2.0  # times that way or that turn, at which a keyframe is taken whatever the view
MOST_PARALLAX_RATIO = 2.5  # times the parallax that driving explains, beyond which something in the view is moving
WAITING_KEYFRAMES = 64  # pairs of keyframes that may wait for the mask and the sign
KEYFRAMES_A_STEP = 2  # of those that are aligned in one step
SETTLED_VIEWS = 32  # views from which the mask must be learnt,
SETTLED_KEYFRAMES = 16  # and keyframes that must be taken, before which turns are provisional
PROVISIONAL_SIGMAS = 2.0  # times its usual deviation that a provisional turn has
MISSED_FRAMES = 3  # frames in a row that cannot be aligned, after which the keyframe is given up
SEARCH_RAD = 0.5  # radians either side of the expected turn that are searched first
LEAST_LIKENESS = 0.3  # correlation that views must have there
AGREEMENT_SHARE = 0.65  # of that correlation that the median sector must have, or a moving object was followed
SURE_LIKENESS = 0.5  # correlation that they must have at any other turn
SLIP_LIKENESS = 0.45  # correlation at which the camera is believed against the wheels
SLIP_AGREEMENT_SHARE = 0.9  # of the whole views' correlation that the median sector must then have
CAMERA_SLIP_RAD = 0.2  # radians by which the two must differ for that
OBSTRUCTED_AGREEMENT = 0.7  # the median sector's correlation above which views are plainly of one place,
OBSTRUCTED_GAP = 0.22  # so that something is in the way if the whole views' is this much less
OBSTRUCTED_S = 1.5  # seconds for which features are then not mapped; longer than from one keyframe to the next
SHARPNESS_RATIO = 1.6  # between two views' fine detail, beyond which one is blurred, or is noise
TURN_SIGMAS = 3.0  # times a fit's own deviation: one keyframe's error is much like the next's
PARALLAX_SHARE = 0.1  # of the parallax, added to that, for nearness that the fit cannot follow
OWN_PASS_KEYFRAMES = 6  # keyframes behind the newest that say no more than the chain between them did
VIEWS_TRIED = 6  # stored views that are compared with a new keyframe
VIEW_PARALLAX_RAD = 0.15  # radians within which one gives a heading,
VIEW_LIKENESS = 0.35  # at this correlation
DELAYS_S = np.linspace(-1.0, 1.5, 51)  # seconds that frames may be late on the motion; `lag` can make them early
DELAY_SIGMA_S = 0.5  # seconds: the delay's deviation at first
DELAY_SHARPNESS = 2.0  # nats against a delay that leaves twice the best one's squared residuals
LEAST_TURN_SQUARES_RAD2 = 0.001  # radians squared added to the best one's, so that one turn does not settle it
SIGN_RATIO = 4.0  # times the right sign's squared residuals that the wrong one must leave,
SIGN_SQUARES_RAD2 = 0.05  # plus this much: a turn of about a tenth of a radian
MOUNT_KEYFRAMES = 200  # keyframes over which the mount is learnt
AHEAD_AGREEMENT = 0.7  # mean cosine that the keyframes' directions of travel must have to give one
AHEAD_SIGMAS_RAD = (0.02, 0.2)  # radians: the least deviation of that direction, and one keyframe's
PARALLAX_KEYFRAMES = 7  # keyframes over which the parallax of a metre is taken
STILL_VIEW_RAD = 0.008  # radians of turn and parallax within which the view stands still
SPIN_PARALLAX_RAD = 0.05  # radians of parallax that the wheels must claim meanwhile to be spinning,
SPIN_S = 1.5  # over this many seconds, which is longer than any delay

# Writing to the map. A sample waits for its block to close, so that later evidence can move it first.
LONGEST_WAIT_S = 4.0  # seconds, so that a slow or parked robot's map stays current
REVISION_S = 4.0  # seconds between tellings of where the samples now are, at most
SHARED_CELLS = 3.0  # cells a side of the squares of ground in which samples are compared
OWN_ERROR_CELLS = 0.15  # cells of deviation that a sample has to itself, at least
SAMPLES_A_SITE = 3  # samples kept for each of the map's sites: about three passes over all of it
SAMPLE_CAPACITY = (2048, 16384)  # fewest and most samples kept; every loop closure scans them all
UNBOUNDED_SAMPLES = 32768  # samples kept where there are no bounds: 6.5 km at the default spacing

# Relocalisation. The *unmoved* probability is that the pose filter was right all along.
SUSPECTING_REPEATABILITY = 0.5  # that a channel needs before it may speak against the wheels
UNMOVED_ON_SUSPICION = 0.9  # at the start of a check: most mismatches are not moves
UNMOVED_AFTER_CARRYING = 0.6  # after a restart or a pick-up: robots are often put back where they were
LOST_BELOW = 0.002  # unmoved probability at which a first visit is lost at once; low, since that stops the mapping
LOST_AT_LAST_BELOW = 0.05  # the same at the end of a check, by when a changed patch has been passed
LOST_CONTRADICTIONS = 4  # blocks in a row that an earlier visit's map should have borne out, and has not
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
LOOK_ALIKE_SAMPLES = 6 * BLOCK_SAMPLES  # samples for which moved furniture can pass for the place where it was
FOUND_SAMPLES = 6  # samples over which it must have built up
ANYWHERE_SHARE = 0.15  # of the map's diagonal: a start this unsure, with no heading, says nothing of the place
WIDE_START_RAD = 0.5  # radians; a start less sure than this is beyond a linearised filter, so it is searched for
