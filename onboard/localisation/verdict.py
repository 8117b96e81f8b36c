"""The estimator's check of itself, from its own innovations and with no truth."""

import math
from dataclasses import dataclass

from hostlink.model.estimates import Grade, Verdict

OTHER_SITE_SAMPLES = 100  # of a search: on its own site, a robot that is over mapped ground is found sooner
WIDER = 3.0  # times the error bars that a stated [motion] gives, which those are tested against

_LEAST_REVISITS, _LEAST_FIXES = 4, 10  # to judge by
_DOUBTFUL_SHARE, _FAILED_SHARE = 0.35, 0.75  # of the revisits that disagree
_DOUBTFUL_FIXES, _FAILED_FIXES = 0.1, 0.5  # the share that is refused; the gate refuses one honest fix in 10,000
# A sharp match favours true error bars over the wider ones by this much, on average. Half of that is asked for.
_BORNE_OUT_NATS = (math.log(WIDER**2) - 1 + WIDER**-2) / 2
_LONG_LOST_SHARE = 0.5  # of the samples


@dataclass
class Evidence:
    """Counts over a drive. A *revisit* is a block of samples that earlier ones nearby should have predicted."""

    samples: int = 0
    lost_samples: int = 0
    searched_samples: int = 0  # in the search that is under way, if the robot is lost
    revisits: int = 0
    contrary_revisits: int = 0
    stated_revisits: int = 0  # those with nothing of [motion] left to learn,
    stated_nats: float = 0.0  # and their log odds for its error bars against wider ones
    saved_revisits: int = 0  # those on the ground of an earlier visit, which are also counted above
    contrary_saved_revisits: int = 0
    fixes: int = 0
    refused_fixes: int = 0
    late_fixes: int = 0
    moves: int = 0  # times that a pose which had been reported as sure was found to be wrong
    suspected_moves: int = 0  # checks of the pose that ended against it
    clock_jumps: int = 0
    bent_loops: int = 0  # long loops that were closed with the heading all but unknown


def judge(evidence: Evidence, lost: bool) -> Verdict:
    """The worst reasons come first."""
    failed, doubtful = list[str](), list[str]()
    if lost and evidence.searched_samples >= OTHER_SITE_SAMPLES:
        failed.append("the robot is lost, and nothing that it reads fits the map: this may be another site")
    elif lost:
        failed.append("the robot is lost: drive over mapped ground, send fixes or set the pose")
    elif evidence.lost_samples > _LONG_LOST_SHARE * evidence.samples:
        doubtful.append("the robot was lost for most of the drive, and that part is not mapped")

    has_fixes = evidence.fixes - evidence.refused_fixes >= _LEAST_FIXES
    is_unconfirmed = evidence.stated_revisits >= max(_LEAST_REVISITS, evidence.stated_nats / _BORNE_OUT_NATS)
    saved_share = _share(evidence.contrary_saved_revisits, evidence.saved_revisits, _LEAST_REVISITS)
    share = _share(evidence.contrary_revisits, evidence.revisits, _LEAST_REVISITS)
    if saved_share > _DOUBTFUL_SHARE:
        (failed if saved_share > _FAILED_SHARE else doubtful).append(
            f"{saved_share:.0%} of the readings on the earlier map disagree with it: check the [start], and that this"
            " is the same site"
        )
    elif share > _DOUBTFUL_SHARE:
        doubtful.append(
            f"on {share:.0%} of its returns the robot did not read what it had read there before: the odometry is worse"
            " than it seems, or the field does not repeat; close a small loop early, or send fixes"
        )
    elif is_unconfirmed and not has_fixes:
        doubtful.append(
            "the robot's returns do not bear out its error bars, which rest on [motion] alone: if that was not"
            " measured, leave it out"
        )

    if (share := _share(evidence.refused_fixes, evidence.fixes, _LEAST_FIXES)) > _DOUBTFUL_FIXES:
        (failed if share > _FAILED_FIXES else doubtful).append(
            f"{share:.0%} of the fixes disagree with the track: check their stated accuracy, [motion] and [start]"
        )
    if _share(evidence.late_fixes, evidence.late_fixes + evidence.fixes, _LEAST_FIXES) > _FAILED_FIXES:
        doubtful.append("most fixes came too late to be used: check their time stamps")
    if evidence.moves:
        doubtful.append("the robot was found somewhere else than it believed, so the poses just before that are wrong")
    elif evidence.suspected_moves and not lost:
        doubtful.append("for a while the readings did not fit the pose: the robot may have slipped or been moved")
    if evidence.bent_loops and not has_fixes:
        doubtful.append(
            "a loop was closed after the heading may have drifted by a radian, so the map can be bent: close a small"
            " loop early, or add a gyro"
        )
    if evidence.clock_jumps:
        doubtful.append("the clock jumped or the logging stopped, and the robot may have moved meanwhile")
    return Verdict(Grade.FAILED if failed else Grade.DOUBTFUL if doubtful else Grade.GOOD, (*failed, *doubtful))


def _share(part: int, whole: int, least: int) -> float:
    return part / whole if whole >= least else 0.0
