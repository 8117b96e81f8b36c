"""Timing things side by side. Times are this thread's processor time, so a busy machine changes them little."""

import time

import numpy as np


def seconds(work, *args):
    began_s = time.thread_time()
    work(*args)
    return time.thread_time() - began_s


def report(name, above_s, below_s, at_least=None, at_most=None):
    """Print the ratio of two times that were taken in turns, as its median and range. True if it meets its target."""
    ratios = np.divide(above_s, below_s)
    ratio = np.median(ratios)
    met = (at_least is None or ratio >= at_least) and (at_most is None or ratio <= at_most)
    target = f"; target: at least {at_least:g}" if at_least else f"; target: at most {at_most:g}" if at_most else ""
    print(
        f"{name}: {1e3 * np.median(above_s):,.3f} ms / {1e3 * np.median(below_s):,.3f} ms ="
        f" {ratio:.2f} ({ratios.min():.2f} to {ratios.max():.2f}{target}){'' if met else '  MISSED'}",
        flush=True,
    )
    return met
