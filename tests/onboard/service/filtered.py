"""Runs `fieldslap` under the unit's system call filter, which needs neither root nor a running systemd."""

import ctypes
import errno
import re
import subprocess
import sys

from fieldslap.cli import main
from onboard.service.setup.install import FILES, UNIT_NAME

ALLOW, FAIL_WITH = 0x7FFF0000, 0x00050000  # libseccomp's actions


def calls_in(names):
    """System calls, with systemd's groups of them spelt out."""
    groups = [name for name in names if name.startswith("@")]
    if not groups:
        return set(names)
    listing = subprocess.run(["systemd-analyze", "syscall-filter", *groups], capture_output=True, text=True, check=True)
    return set(names) - set(groups) | calls_in(re.findall(r"^ +(@?[\w-]+)$", listing.stdout, re.MULTILINE))


def apply_filter():
    allowed = calls_in(["@default"])
    for denies, names in re.findall(r"^SystemCallFilter=(~?)(.*)$", (FILES / UNIT_NAME).read_text(), re.MULTILINE):
        allowed = allowed - calls_in(names.split()) if denies else allowed | calls_in(names.split())
    library = ctypes.CDLL("libseccomp.so.2")
    library.seccomp_init.restype = ctypes.c_void_p
    rules = ctypes.c_void_p(library.seccomp_init(FAIL_WITH | errno.EPERM))
    for name in allowed:  # those that this processor lacks are refused, and do not matter
        library.seccomp_rule_add(rules, ALLOW, library.seccomp_syscall_resolve_name(name.encode()), 0)
    assert library.seccomp_load(rules) == 0


if __name__ == "__main__":
    apply_filter()
    sys.exit(main(sys.argv[1:]))
