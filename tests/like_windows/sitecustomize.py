"""With this folder on PYTHONPATH, Pythons lack what only Unix has, and keep Windows' rules for files."""

import contextlib
import ctypes
import functools
import os
import select
import signal
import socket
import stat
import sys
import threading
import time
import warnings
from fcntl import F_GETFL, fcntl

UNIX_MODULES = "fcntl termios tty pty pwd grp resource syslog readline curses"
UNIX_NAMES = {
    os: "sysconf confstr pread pwrite preadv pwritev geteuid getuid getegid getgid getgroups fchmod chown fchown lchown"
    " statvfs fdatasync sync posix_fallocate posix_fadvise openpty ttyname mkfifo fork setsid killpg getpgid nice"
    " getloadavg sched_getaffinity wait4 O_DIRECTORY O_NONBLOCK O_NOCTTY O_NOFOLLOW O_CLOEXEC",
    signal: "SIGHUP SIGUSR1 SIGUSR2 SIGALRM SIGPIPE SIGCHLD SIGQUIT SIGKILL SIGWINCH alarm setitimer pthread_sigmask",
    socket: "AF_UNIX SO_REUSEPORT SO_PEERCRED SOCK_NONBLOCK MSG_DONTWAIT MSG_NOSIGNAL TCP_INFO",
    select: "poll epoll",
    time: "clock_gettime CLOCK_BOOTTIME CLOCK_MONOTONIC",
}


def _is_open(path):
    for number in os.listdir("/proc/self/fd"):
        with contextlib.suppress(OSError):
            if os.readlink(f"/proc/self/fd/{number}") == os.path.abspath(path):
                return True
    return False


def _only_when_closed(change):
    def checked(*paths, **options):
        if not options and any(map(_is_open, paths)):
            raise PermissionError(13, "The file is being used by another process", os.fspath(paths[0]))
        return change(*paths, **options)

    return checked


def _fsync(descriptor, fsync=os.fsync):
    if stat.S_ISDIR(os.fstat(descriptor).st_mode) or not fcntl(descriptor, F_GETFL) & (os.O_WRONLY | os.O_RDWR):
        raise OSError(9, "Only a file that is open for writing can be synced")
    fsync(descriptor)


def _load_library(library, name, *args, load=ctypes.CDLL.__init__, **options):
    if name is None:
        raise TypeError("LoadLibrary() argument 1 must be str, not None")
    load(library, name, *args, **options)


socket.socketpair = functools.partial(socket.socketpair, socket.AF_UNIX)  # Windows makes its pairs of TCP sockets
sys.modules.update(dict.fromkeys(UNIX_MODULES.split()))
for module, names in UNIX_NAMES.items():
    for name in names.split():
        vars(module).pop(name, None)
os.replace, os.rename, os.unlink, os.remove = map(_only_when_closed, (os.replace, os.rename, os.unlink, os.remove))
os.fsync, ctypes.CDLL.__init__ = _fsync, _load_library
threading.TIMEOUT_MAX = 4294967.0
# With PYTHONWARNDEFAULTENCODING set, our own text files must name their encoding.
warnings.filterwarnings("error", category=EncodingWarning, module=r"(fieldslap|onboard|hostlink|calibration)\.")
warnings.filterwarnings("ignore", category=EncodingWarning, append=True)
