"""The host's subcommands, in the form of `onboard.commands`."""

COMMANDS = {
    "capture": ("hostlink.link.host.capture", "record robots on a host"),
    "pair": ("hostlink.link.pair", "let a host talk to a robot, or revoke it"),
    "send-fixes": ("hostlink.link.host.send_fixes", "send position fixes from standard input to a robot"),
    "watch": ("hostlink.dashboard.watch", "show robots or a recording on a live page"),
    "export": ("hostlink.export.command", "convert a recording or result for other tools"),
}
