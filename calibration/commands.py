"""The offline subcommands, in the form of `onboard.commands`."""

COMMANDS = {
    "calibrate": ("calibration.fits.command", "fit a robot's mirror, wheels, ceiling camera, field or visual map"),
    "track": ("calibration.fits.ceiling.track", "follow the robot in a ceiling camera's pictures"),
    "locate": ("calibration.fits.visual.locate", "find where one mirror image was taken"),
    "refine": (
        "calibration.smoothing.refine.command",
        "find the best track and map from all of a drive's data at once",
    ),
    "fuse": ("calibration.survey.fuse.command", "make one map from many sensors at uncertain positions"),
    "regress": ("calibration.survey.regress.command", "predict a field from readings at uncertain positions"),
    "reproduce": ("calibration.papers.command", "rerun the papers' studies and set our figures beside theirs"),
}
