"""A network from a user's file, which must show by its accuracy that it is fed rightly."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

import stairverify as sv
from stairverify.errors import InputError
from stairverify.experiment import datasets, networks
from stairverify.experiment.feed import Feed
from stairverify.experiment.plan import FEED_KEYS, Config
from stairverify.model.arrays import Array

_RANGES = (0, 1), (-1, 1), (0, 255), (-128, 127), (-0.5, 0.5)
_IMAGES, _FIRST = 10_000, 1000  # on which the ways to feed it are compared, and are screened
_FEWER_ERRORS = 0.75  # that overrule a stated scale, since the right one may not be the best


def imported(entry: Config, data: Path) -> tuple[sv.Network, Feed]:
    network = sv.load(Path(entry["file"]).expanduser())
    try:
        return network, _checked_feed(network, entry, data)
    except InputError as error:
        raise InputError(f"network {entry['name']}: {error}") from None


def _checked_feed(network: sv.Network, entry: Config, data: Path) -> Feed:
    own = datasets.feed(data)
    own = replace(own, whole=network.input_type is not None and network.input_type.kind in "iu")
    feed = replace(own, **{key: entry[key] for key in FEED_KEYS if key in entry})
    if any(np.shape(each) not in ((), (feed.shape[-1],)) for each in (feed.mean, feed.std)):
        raise InputError(f"mean and std need one number, or {feed.shape[-1]}: one for each channel")
    if own.whole and not (_fits(network, feed) and "input_range" in entry):
        limits = np.iinfo(network.input_type or int)
        raise InputError(
            f"it takes {limits.dtype}, so state the whole numbers that the lowest and the highest "
            f"value of the data become, such as input_range: [{limits.min}, {limits.max}]"
        )
    pixels, labels = datasets.read(data, "test")
    if "min_accuracy" in entry:
        accuracy = networks.hits(network, feed, pixels, labels).mean()
        if accuracy < entry["min_accuracy"]:
            raise InputError(f"its accuracy is {accuracy:.1%}, which is below its min_accuracy")
    else:
        share = _FEWER_ERRORS if "input_range" in entry else 1
        _compare(network, feed, own, share, pixels[:_IMAGES], labels[:_IMAGES])
    return feed


def _compare(
    network: sv.Network, feed: Feed, own: Feed, share: float, pixels: Array, labels: Array
) -> None:
    """Refuse the feed if another clearly makes fewer errors, and at most this share of them."""
    right = networks.hits(network, feed, pixels, labels)
    first, better = (pixels[:_FIRST], labels[:_FIRST]), {}
    for keys, other in _usual_feeds(own, first[0]).items():
        is_rival = other.stated != feed.stated and _fits(network, other)
        if not is_rival or networks.hits(network, other, *first).sum() < right[:_FIRST].sum():
            continue
        theirs = networks.hits(network, other, pixels, labels)
        # A sign test at three standard deviations.
        is_clear = theirs.sum() - right.sum() >= 3 * math.sqrt((theirs != right).sum()) > 0
        if is_clear and (~theirs).sum() <= share * (~right).sum():
            better[keys] = theirs.mean()
    chance = 1 / feed.classes
    if better:
        best = sorted(better, key=lambda keys: -better[keys])[:3]
        remedy = "It gets " + "; ".join(f"{better[keys]:.1%} with `{keys}`" for keys in best)
        remedy += ". State in its entry what it was trained on"
    elif right.mean() < chance + (1 - chance) / 10:
        remedy = f"That is about chance: check its dataset, and state its {', '.join(FEED_KEYS)}"
    else:
        return
    raise InputError(
        f"it seems to be fed wrongly. On inputs in {list(feed.input_range)} it gets "
        f"{right.mean():.1%} of {len(labels)} test images right. {remedy}. "
        "If it is fed rightly, say so with `min_accuracy: 0`"
    )


def _usual_feeds(own: Feed, pixels: Array) -> dict[str, Feed]:
    """By their keys, as a user would type them."""
    unit = replace(own, input_range=(0, 1), whole=False).inputs(pixels)
    is_coloured = len(own.shape) == 3 and own.shape[-1] > 1
    unit = unit.reshape(-1, own.shape[-1]) if is_coloured else unit.ravel()
    ways: list[Config] = [{"input_range": list(ends)} for ends in _RANGES]
    ways += [{"input_range": list(own.stored_range)}] * (tuple(own.stored_range) not in _RANGES)
    if (std := unit.std(axis=0).round(2)).all():
        ways.append({**ways[0], "mean": unit.mean(axis=0).round(2).tolist(), "std": std.tolist()})
    ways += [{**way, "channels_first": True} for way in ways if is_coloured]
    typed = (", ".join(f"{key}: {value}" for key, value in way.items()).lower() for way in ways)
    return {keys: replace(own, **way) for keys, way in zip(typed, ways, strict=True)}


def _fits(network: sv.Network, feed: Feed) -> bool:
    if not feed.whole:
        return True
    (low, high), limits = replace(feed, whole=False).ends, np.iinfo(network.input_type or int)
    return bool(
        ((limits.min <= low.round()) & (low + 1 <= high) & (high.round() <= limits.max)).all()
    )
