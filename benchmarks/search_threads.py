"""How much faster `auto` goes with more threads, on the instances of Table 4 that took it a while.

It needs as many idle cores as threads.
"""

import argparse
import statistics
from pathlib import Path

from hard_set import PUBLISHED, mnist, network
from instances import load_search, require_agreement
from threadpoolctl import threadpool_limits

import stairverify as sv
from stairverify.experiment import results
from stairverify.experiment.feed import Feed

SLOW = 5  # seconds on one thread


def slow_questions(data, records):
    networks = {path.stem: sv.load(path) for path in PUBLISHED.glob("dorefa?.npz")}
    networks["authors-dorefa4"] = network(data, "dorefa4-2x256")
    pixels, _ = mnist(data)
    for record in results.read(records, partial=True).records:
        is_decided = record["experiment"] == "auto" and record["status"] != "unknown"
        if is_decided and record["seconds"] > SLOW:
            name, epsilon, image = key = record["network"], record["epsilon"], record["image"]
            box = Feed().box(Feed().inputs(pixels[image]), epsilon)
            yield key, (networks[name], box, record["label"])


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("data", type=Path, help="the folder of outside data")
    arguments.add_argument("--records", type=Path, default=PUBLISHED.with_name(results.FILE_NAME))
    arguments.add_argument("--threads", type=int, default=2)
    options = arguments.parse_args()
    threadpool_limits(1)
    load_search()
    ratios = []
    print("| Network | ε | Image | One thread, s | Times as fast |")
    for key, asked in slow_questions(options.data, options.records):
        one, many = (
            sv.verify(*asked, time_limit=60, threads=threads, progress=False)
            for threads in (1, options.threads)
        )
        require_agreement(key, [one.status, many.status])
        seconds, ratio = one.statistics.seconds, one.statistics.seconds / many.statistics.seconds
        print("|", *(f"{part} |" for part in key), f"{seconds:.1f} | {ratio:.2f} |", flush=True)
        ratios += [ratio] * (seconds > SLOW)
    print(f"| Median of the {len(ratios)} over {SLOW} s | | | | {statistics.median(ratios):.2f} |")


if __name__ == "__main__":
    main()
