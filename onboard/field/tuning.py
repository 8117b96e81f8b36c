"""The map's constants that are real choices. A *cell* is the map's spacing."""

# Tiles, for a map with no bounds. Saved maps hold arrays of these sizes.
TILE_CELLS = 32  # cells a side of the core, which is the ground that a tile answers for
MARGIN_CELLS = 10  # cells round the core whose samples the tile takes too, so that it agrees with its neighbours
BLEND_CELLS = 4  # cells each side of a core's edge over which one tile gives way to the next
SHOWN_CELLS = 8  # cells from a sample within which a site is mapped
CONTEXT_LENGTHS = 2.5  # of the field's lengths round the core, within which samples count when a tile is solved,
MOST_CONTEXT_CELLS = 26  # up to this far beyond the margin
SLOTS = 2  # tiles of one channel in memory: the robot's own, and one that is catching up or being rebuilt
MAX_TILES = 2048  # tiles of one channel, which bounds the memory that those on the shelf still take
RIPE_SAMPLES = 16  # samples that wait for a tile before it is worth taking from the shelf,
RIPE_S = 15.0  # unless the first has waited this many seconds

# Repair
NOTICED_CELLS = 0.1  # cells that a sample must move for the lattices that hold it to be checked
STALE_CELLS = 0.3  # cells: the root mean square of its samples' moves at which a lattice is rebuilt,
FINAL_STALE_CELLS = 0.02  # or at the end of the input, when there is time
FAR_SAMPLES = 4  # samples that make a piece of a pass; the move that so many have made counts too,
FAR_SHARE = 0.2  # at this share of its length
REBUILD_S = 4.0  # seconds for each of its samples between rebuilds of a lattice that is just stale; less if it is more
SAMPLE_S = 1.0  # seconds of that wait that a new sample stands for, so that a quick robot's map keeps up
HASTE = 30.0  # times sooner that a tile is rebuilt when new samples wait for it

# The budget, in units of about a microsecond of a desktop core. Only their ratios matter, and no clock is read.
STEP_WORK = 1500  # that may be begun in a step,
MAPS_A_STEP = 3  # for each this many maps
BACKLOG_SAMPLES = 8  # new samples waiting for one map that earn it as much again,
MOST_STEP_WORK = 12_000  # up to this
YOUNG_SAMPLES = 8  # samples until which each enters at once, so that the user soon sees a map,
YOUNG_SHARES = 4  # with this many times a step's work more
FEED_SAMPLES = 4  # new samples that enter a lattice together, which saves calls and moves,
FEED_S = 3.0  # unless the first has waited this many seconds
PIECE_WORK = 150  # of any piece of work, for the calls
UPDATE_WORK = 50  # of one sample under one hypothesis
MOVE_WORK = 1500  # of one piece of a window's move, or of clearing, saving or loading a lattice

# Hypotheses
CLEAR_NATS = 15.0  # nats behind at which one is put to sleep,
CLEAR_SAMPLES = 12  # once there are this many samples
CLOSE_NATS = 7.0  # nats likewise, when only a channel's best two stay awake,
CLOSE_SAMPLES = 28  # from this many samples
AUDITION_SAMPLES = 16  # new samples between two auditions of all the hypotheses,
AUDITIONED_SAMPLES = 32  # on this many neighbouring samples
AUDITIONS_KEPT = 12  # auditions over which their scores fade
WAKING_NATS = 5.0  # nats by which one that is asleep must lead in them,
WAKING_GROWTH = 1.5  # and the factor by which the samples must have grown since the last: each costs a rebuild
