"""`auto` against `bigm-mip` on the instances of Tables 2 and 3, posed as robustness questions."""

import statistics
from pathlib import Path

from instances import Journal, instances, parser, require_agreement

LIMITS = {0.008: 120, 0.016: 180}
SHIFT_SECONDS = 1


def shifted_geometric_mean(seconds):
    return statistics.geometric_mean(s + SHIFT_SECONDS for s in seconds) - SHIFT_SECONDS


def main():
    arguments = parser(__doc__, images=10)
    arguments.set_defaults(epsilons=list(LIMITS))
    arguments.add_argument("--journal", type=Path, required=True)
    options = arguments.parse_args()
    journal, decided, seconds = Journal(options.journal), [], {"auto": [], "bigm-mip": []}
    for name, question in instances(options):
        limit = LIMITS[name[1]]
        decided.append(journal.verify(name, question, "auto", limit)["status"] != "unknown")
        if journal.verify(name, question, "deeppoly", None)["status"] != "unknown":
            continue
        entries = {method: journal.verify(name, question, method, limit) for method in seconds}
        require_agreement(name, [entry["status"] for entry in entries.values()])
        for method, entry in entries.items():
            seconds[method].append(limit if entry["status"] == "unknown" else entry["seconds"])
            print(*name, method, entry["status"], f"{seconds[method][-1]:.2f} s", flush=True)

    ours, theirs = map(shifted_geometric_mean, seconds.values())
    print(f"auto decides {sum(decided)} of {len(decided)}.")
    print(
        f"On the {len(seconds['auto'])} that DeepPoly leaves open: auto {ours:.2f} s, "
        f"bigm-mip {theirs:.2f} s, ratio {theirs / ours:.1f}"
    )


if __name__ == "__main__":
    main()
