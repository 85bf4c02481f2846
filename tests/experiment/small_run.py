"""A run's folder with a random network and random images, driven without Snakemake."""

from pathlib import Path

import numpy as np

import stairverify as sv
from stairverify.experiment import config, job, networks, plan, results
from stairverify.experiment.feed import Feed

ROOT = Path(__file__).parents[2]


def random_network(seed=0, width=8):
    rng = np.random.default_rng(seed)
    shapes = [(784, width), (width,), (width, 10), (10,)]
    parameters = [rng.normal(size=shape) / np.sqrt(shape[0]) for shape in shapes]
    return networks.dense_network(parameters, sv.dorefa(2))


def write_images(path, network, count):
    """Random pixels in the place of MNIST. The network gets only the first one wrong."""
    pixels = np.random.default_rng(1).integers(0, 256, (count, 784), dtype=np.uint8)
    labels = network(Feed().inputs(pixels)).argmax(axis=1).astype(np.uint8)
    labels[0] = (labels[0] + 1) % 10
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez(path, train_pixels=pixels, train_labels=labels, test_pixels=pixels, test_labels=labels)


class SmallRun:
    def __init__(self, folder):
        self.folder = folder
        self.data = folder / "data/mnist.npz"
        self.network = plan.network_path(folder, "net")
        self.collected = folder / results.FILE_NAME
        self.network.parent.mkdir(parents=True)
        networks.store(random_network(), Feed(), self.network)
        write_images(self.data, random_network(), 20)
        self.configure()

    def configure(self, experiments=("relaxed",), others=(), **section):
        section = {
            "networks": "all",
            "epsilons": [0.004],
            "images": 4,
            "images_per_job": 4,
            "time_limit": None,
            **section,
        }
        changes = {"networks": [{"name": "net", "file": "net.npz"}], "experiments": [*experiments]}
        changes |= dict.fromkeys(map(plan.section_name, experiments), section)
        self.config = config.load(ROOT, changes | dict(others))
        self.jobs = list(plan.jobs(self.config))
        self.record_file = self.jobs[0].path(self.folder)

    def verify(self):
        for each in self.jobs:
            each.path(self.folder).parent.mkdir(parents=True, exist_ok=True)
            job.run(
                each,
                plan.network_path(self.folder, each.network),
                self.data,
                each.path(self.folder),
            )

    def collect(self):
        results.collect(self.config, self.folder, self.collected)
        return results.read(self.collected)

    def finish(self):
        self.verify()
        return self.collect()


def verdicts(finished):
    key = ("experiment", "network", "epsilon", "image", "method")
    return {tuple(r[name] for name in key): r["status"] for r in finished.records}
