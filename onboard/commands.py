"""The robot's subcommands: name to (module, summary). A module has `add_arguments(parser)` and `main(args)`."""

COMMANDS = {
    "demo": ("onboard.sim.demo", "drive a simulated robot through the real loop, link and report"),
    "run": ("onboard.service.run", "run the robot's service"),
    "replay": ("onboard.replay", "run the robot's estimator over run folders or recordings"),
    "console": ("onboard.service.console.shell", "open the running robot's diagnostics console"),
    "install": ("onboard.service.setup.install", "set up the systemd service, its user and a config"),
    "doctor": ("onboard.service.setup.doctor", "check this robot and print the fix for each fault"),
    "bench": ("onboard.bench", "measure the frame rate and map size that this computer sustains"),
}
