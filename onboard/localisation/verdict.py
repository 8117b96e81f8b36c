"""The estimator's check of itself, from its own innovations and with no truth."""

from dataclasses import dataclass

from hostlink.model.estimates import Grade, Verdict

OTHER_SITE_SAMPLES = 100  # of a search: on its own site, a robot that is over mapped ground is found sooner

_LEAST_REVISITS, _LEAST_FIXES = 4, 10  # to judge by
_DOUBTFUL_SHARE, _FAILED_SHARE = 0.35, 0.75  # of the revisits that disagree
_DOUBTFUL_FIXES, _FAILED_FIXES = 0.1, 0.5  # the share that is refused; the gate refuses one honest fix in 10,000
_LOOSE_SHARE = 0.5  # of the revisits
_LONG_LOST_SHARE = 0.5  # of the samples


@dataclass
class Evidence:
    """Counts over a drive. A *revisit* is a block of samples that earlier ones nearby should have predicted."""

    samples: int = 0
    lost_samples: int = 0
    searched_samples: int = 0  # in the search that is under way, if the robot is lost
    revisits: int = 0
    contrary_revisits: int = 0
    loose_revisits: int = 0  # with a stated [motion], those after which no channel seemed to repeat closely
    saved_revisits: int = 0  # those on the ground of an earlier visit, which are also counted above
    contrary_saved_revisits: int = 0
    fixes: int = 0
    refused_fixes: int = 0
    late_fixes: int = 0
    moves: int = 0  # times that a pose which had been reported as sure was found to be wrong
    clock_jumps: int = 0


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
    elif _share(evidence.loose_revisits, evidence.revisits, _LEAST_REVISITS) > _LOOSE_SHARE and not has_fixes:
        doubtful.append(
            "no channel repeated closely on the robot's returns, so the error bars rest on [motion] alone: if that was"
            " not measured, leave it out"
        )

    if (share := _share(evidence.refused_fixes, evidence.fixes, _LEAST_FIXES)) > _DOUBTFUL_FIXES:
        (failed if share > _FAILED_FIXES else doubtful).append(
            f"{share:.0%} of the fixes disagree with the track: check their stated accuracy, [motion] and [start]"
        )
    if _share(evidence.late_fixes, evidence.late_fixes + evidence.fixes, _LEAST_FIXES) > _FAILED_FIXES:
        doubtful.append("most fixes came too late to be used: check their time stamps")
    if evidence.moves:
        doubtful.append("the robot was found somewhere else than it believed, so the poses just before that are wrong")
    if evidence.clock_jumps:
        doubtful.append("the clock jumped or the logging stopped, and the robot may have moved meanwhile")
    return Verdict(Grade.FAILED if failed else Grade.DOUBTFUL if doubtful else Grade.GOOD, (*failed, *doubtful))


def _share(part: int, whole: int, least: int) -> float:
    return part / whole if whole >= least else 0.0
