"""First passes are matched against later ones: which, and when."""

import numpy as np

from onboard.frontend.sampler import single_reading
from onboard.localisation import tuning
from onboard.localisation.loop_closure.first_passes import FirstPasses
from tests.onboard.localisation.loop_closure.scene import LAP, SPACING_M, STEP, Scene

BLOCK = tuning.BLOCK_SAMPLES


def drive(scene, steps):
    for _ in range(steps):
        scene.bank.advance(STEP)
        scene.store.add(single_reading(0, 0.3, scene.bank.clock_s))
        scene.store.waiting.clear()


def circling(laps, new_visit_after=None):
    """For each block of some laps of a circle, the last sample of each block that became due."""
    scene = Scene(sigmas=(0.0, 0.0, 0.0))
    store, passes, due = scene.store, FirstPasses(scene.store, SPACING_M), []
    store.clear()
    store.break_trail()
    store.close_visit()
    before = store.added
    for step in range(1, laps * LAP + 1):
        drive(scene, 1)
        if step == new_visit_after:
            store.close_visit()
        if step % BLOCK == 0:
            passes.take_block()
            trails = [store.numbers[trail.rows] - before for trail in passes.take_due()]
            assert all((np.diff(numbers) == 1).all() and len(numbers) >= BLOCK for numbers in trails)
            due.append([int(numbers[-1]) for numbers in trails])
    return due


def test_each_of_the_first_four_blocks_is_due_when_each_of_the_next_two_laps_has_left_it_behind():
    due = circling(5)
    for last in range(BLOCK, 5 * BLOCK, BLOCK):
        steps = [BLOCK * (number + 1) for number, lasts in enumerate(due) if last in lasts]
        assert [(step - last - 1) // LAP for step in steps] == [1, 2]
    assert max(map(max, filter(None, due))) == 4 * BLOCK


def test_blocks_of_an_earlier_visit_are_left_alone():
    assert not any(circling(3, new_visit_after=LAP))


def test_blocks_that_still_wait_when_their_visit_ends_are_dropped():
    scene = Scene(sigmas=(0.0, 0.0, 0.0))
    store, passes = scene.store, FirstPasses(scene.store, SPACING_M)
    store.clear()
    store.break_trail()
    store.close_visit()
    for _ in range(2 * LAP // BLOCK):
        drive(scene, BLOCK)
        passes.take_block()
    assert passes.take_due()
    store.close_visit()
    drive(scene, LAP)
    passes.take_block()
    assert not passes.take_due()
