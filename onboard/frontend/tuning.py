"""The front end's constants that are real choices. They were set on the simulator and on recorded drives.

A *spread* is the standard deviation of all a channel's readings so far, and a *cell* is the map's spacing.
"""

# Sampling
SAMPLE_CELLS = 0.8  # cells driven between samples: just under one, so that no site on the track is passed over
READINGS_A_SAMPLE = 12  # readings of one channel in a sample's median; this also bounds what is held

# Jumps
JUMP_CHANGES = 8.0  # times the usual change between readings, beyond which a change is a jump
JUMP_SPREADS = 1.0  # spreads; a smaller jump would do the map little harm, so it passes
TURN_SPREADS = 1.5  # spreads more that pass in a brisk turn, since real sensors depend on the heading
BRISK_TURN_RAD = 0.1  # radians between two readings that earn all of that allowance
ABRUPT_SPREADS = 0.4  # spreads; a jump this large passes, but hints that the robot was moved
RETURN_SHARE = 0.4  # of a jump: coming back by this much, or to within this much, ends the hold
LONGEST_HOLD_S = 5.0  # seconds; someone walking past is gone by then, so a jump that lasts longer is believed
MEMORY_READINGS = 200  # readings over which the usual change is averaged, so that it follows the ground

# Readings with nothing before them to compare with
FIRST_READINGS = 20  # readings judged together at the start: enough for quantiles that ignore a few wild ones
WILD_SPANS = 20.0  # spans of their middle three fifths; no field is that far out, but a code like -9999 is
WILD_SPREADS = 12.0  # spreads from the mean, for the first reading after a move, when any usual value may come

# Stuck sensors
STUCK_RUNS = 10.0  # times the usual run of equal readings, since a coarse or slow sensor repeats as a rule
STUCK_WARNING_READINGS = 10  # equal readings on the move before the user is told, so that the warning is steady
UNCHANGED_READINGS = 300  # equal readings on the move before the user is told of a sensor that never changed
