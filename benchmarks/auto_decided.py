"""How many instances `auto` decides on one core, and whether any other method disagrees."""

import resource
import statistics
from collections import defaultdict
from pathlib import Path

from instances import Journal, instances, parser, require_agreement

OTHERS = ("deeppoly-logits", "deeppoly", "bigm-lp", "cayley-lp")


def main():
    arguments = parser(__doc__, images=150)
    arguments.add_argument("--time-limit", type=float, default=60)
    arguments.add_argument("--journal", type=Path, required=True)
    arguments.add_argument("--cross-check", action="store_true", help=f"also run {OTHERS}")
    options = arguments.parse_args()
    journal, rows = Journal(options.journal), defaultdict(list)
    for name, question in instances(options):
        entry = journal.verify(name, question, "auto", options.time_limit)
        rows[name[:2]].append(entry)
        if options.cross_check:
            others = [journal.verify(name, question, method, None) for method in OTHERS]
            require_agreement(name, [found["status"] for found in (entry, *others)])

    print("| Network | ε | Decided | Robust | Unsafe | Decided in 1 s | Median s | Longest s |")
    for (network, epsilon), entries in rows.items():
        decided = [entry for entry in entries if entry["status"] != "unknown"]
        robust = sum(entry["status"] == "robust" for entry in decided)
        quick = sum(entry["seconds"] <= 1 for entry in decided)
        seconds = [entry["seconds"] for entry in entries]
        print(
            f"| {network} | {epsilon} | {len(decided)} | {robust} | {len(decided) - robust} "
            f"| {quick} | {statistics.median(seconds):.3f} | {max(seconds):.2f} |"
        )
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


if __name__ == "__main__":
    main()
