"""The page and the summary that `reproduce` writes."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from calibration.papers.results import NEAR, StudyResult
from hostlink.formats.results.files import write_summary
from hostlink.report.page import Page


def write_results(folder: Path, studies: Mapping[str, StudyResult], quick: bool) -> None:
    summary = {
        name: {
            "title": study.title,
            "figures": {row.name: {"published": row.published, "ours": row.ours} for row in study.rows},
            "claims": study.claims,
        }
        for name, study in studies.items()
    }
    write_summary(folder / "summary.json", {"quick": quick, "studies": summary})

    page = Page("The papers, reproduced", "Published figures beside ours, over many seeds")
    verdicts: Counter[str] = Counter(claim.verdict for study in studies.values() for claim in study.claims)
    names = {"agrees": "Claims that agree", "disagrees": "That disagree", "undecided": "Undecided"}
    page.tiles({name: str(verdicts[verdict]) for verdict, name in names.items()})
    if quick:
        page.warning("This is a quick run of shrunken studies. It shows that they run, and its figures mean little.")
    page.text(
        "A comparison is judged by a paired 95% interval over the seeds, and is undecided if that interval spans the"
        f" threshold. Comparable means an error at most {NEAR:g} times as large. A published figure agrees if it lies"
        " within the range of our seeds."
    )
    page.text(
        "Case 1 is given the true positions, Case 2 takes noisy ones as exact, and Case 3 is the papers' method for"
        " uncertain ones."
    )
    disagreements = [
        (study.title, claim.text, claim.evidence)
        for study in studies.values()
        for claim in study.claims
        if claim.verdict == "disagrees"
    ]
    if disagreements:
        page.heading("Where our figures disagree")
        page.table(("Study", "Claim", "Ours"), disagreements)
    for study in studies.values():
        page.heading(study.title)
        page.text(study.setting)
        page.text(f"Our choices, for {len(study.rows[0].ours)} seeds. {study.choices}")
        page.table(
            ("Claim", "Verdict", "Ours"), [(claim.text, claim.verdict, claim.evidence) for claim in study.claims]
        )
        printed = any(row.published is not None for row in study.rows)
        page.table(
            ("Figure", *["Published"] * printed, "Our median", "10th percentile", "90th percentile"),
            [(row.name, *[row.published] * printed, *row.percentiles()) for row in study.rows],
        )
        for figure, caption in study.figures:
            page.figure(figure, caption)
    page.write(folder / "report.html")
