"""`fieldslap reproduce`: the papers' studies, rerun over many seeds, beside the published figures."""

import argparse
import importlib
import time
from pathlib import Path

from calibration.survey.options import number

# Each study's module, function and default number of seeds.
STUDIES = {
    "slap": ("slap_paper", "three_cases", 10),
    "ten-agents": ("thesis", "ten_agents", 30),
    "order": ("thesis", "order_study", 20),
    "uncertain-samples": ("thesis", "count_study", 20),
    "static": ("sensors_paper", "static_experiment", 10),
    "blind-spots": ("sensors_paper", "blind_spots", 20),
    "table-2": ("gp_paper", "table_two", 30),
}
QUICK_SEEDS = 2


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"any of {', '.join(STUDIES)} (default: all)")
    parser.add_argument(
        "--out", type=Path, default=Path("reproduced"), metavar="DIR", help="the result folder (default: reproduced)"
    )
    parser.add_argument("--seeds", type=number(2, 10_000, int), metavar="N", help="for each study (default: 10 to 30)")
    parser.add_argument("--quick", action="store_true", help="shrink every study, to see that it runs")


def main(args: argparse.Namespace) -> int:
    from calibration.papers.report import write_results
    from hostlink.formats.common.settings import suggestion
    from hostlink.formats.results.output_kinds import staged_result
    from hostlink.model.errors import InputError

    for name in args.studies:
        if name not in STUDIES:
            raise InputError(f"unknown study {name}; {suggestion(name, STUDIES)}")
    results = {}
    with staged_result(args.out, ["summary.json", "report.html"]) as folder:
        for name in dict.fromkeys(args.studies or STUDIES):
            module, function, default_seeds = STUDIES[name]
            study = getattr(importlib.import_module(f"calibration.papers.{module}"), function)
            started_s = time.perf_counter()
            found = results[name] = study(args.seeds or (QUICK_SEEDS if args.quick else default_seeds), args.quick)
            print(f"{found.title} ({time.perf_counter() - started_s:.0f} s)")
            for claim in found.claims:
                print(f"  {claim.verdict:<10} {claim.text}: {claim.evidence}", flush=True)
        write_results(folder, results, args.quick)
    print(f"wrote {args.out / 'report.html'}")
    return 0
