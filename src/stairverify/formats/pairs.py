"""Two models on one input, as one model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.import_check import permitted_outputs
from stairverify.formats.imported import ImportedModel
from stairverify.formats.matching import Feed, feeds, output_account, output_units
from stairverify.formats.tracing.builder import InputRange
from stairverify.model.arrays import Array
from stairverify.model.deployment import Deployment, bounds_hold
from stairverify.model.joining import Joint, Member, Twins, fed, joined
from stairverify.model.network import Network
from stairverify.search.twins import find_twins

# The most that a probability moves when no logit moves by more than one.
_GAINS = {"softmax": 0.5, "sigmoid": 0.25}


@dataclass(frozen=True, kw_only=True)
class ModelPair(ImportedModel):
    """It takes the first model's input, and gives both models' outputs in the same units."""

    models: tuple[ImportedModel, ImportedModel]
    feeds: tuple[Feed, Feed]
    joint: Joint

    @classmethod
    def of(cls, first: ImportedModel, second: ImportedModel) -> "ModelPair":
        models, sizes = (first, second), [m.network.output_size for m in (first, second)]
        if sizes[0] != sizes[1]:
            raise InputError(
                f"the outputs cannot be matched: the first model has {sizes[0]}, and the second "
                f"{sizes[1]}. Name other tensors with --model-output and --second-output"
            )
        kind, *both = feeds(first, second)
        members = [Member(m.network, feed.layer) for m, feed in zip(models, both, strict=True)]
        joint = joined(members, kind)
        wide = np.dtype(kind)
        several = [t if t.is_whole else t._replace(dtype=wide) for t in first.network.inputs]
        joint = replace(joint, network=joint.network.changed(inputs=several))
        runtimes = [model.runtime for model in models if model.runtime]
        named = zip(("first", "second"), models, strict=True)
        pair = cls(
            network=joint.network,
            format=" and ".join(model.format for model in models),
            input_shape=first.input_shape,
            runtime=" and ".join(dict.fromkeys(runtimes)) or None,
            forward=np.asarray,
            input_range=first.input_range,
            notes=tuple(f"{name} model: {note}" for name, model in named for note in model.notes),
            arithmetic=first.arithmetic,
            input_quantization=first.input_quantization,
            models=models,
            feeds=(both[0], both[1]),
            joint=joint,
        )
        return replace(pair, forward=pair._values, network=pair._deployed())

    def own_inputs(self, inputs: Array | None) -> list[Array | None]:
        """What each model gets for these."""
        return [None if inputs is None else feed(self._cast(inputs)) for feed in self.feeds]

    @property
    def classes(self) -> int:
        return self.models[0].classes

    @property
    def size(self) -> int:
        """The number of each model's outputs."""
        return self.models[0].network.output_size

    @cached_property
    def twins(self) -> Mapping[int, Twins]:
        return find_twins(self.joint)

    @cached_property
    def networks(self) -> list[Network]:
        """Each model alone, on the common input."""
        alone = []
        for at, (model, feed) in enumerate(zip(self.models, self.feeds, strict=True)):
            runtime = model.network.runtime and partial(self._run, at, model.network.runtime)
            network = fed(Member(model.network, feed.layer))
            kind, inputs = self.network.input_type, self.network.inputs
            alone.append(network.changed(runtime=runtime, input_type=kind, inputs=inputs))
        return alone

    @property
    def is_one_model(self) -> bool:
        first, second = ((m.ending, output_units(m), m.network.threshold) for m in self.models)
        is_exact = self.arithmetic == "real" or not self.models[0].ending
        return self.joint.layers[0][-1] == self.joint.layers[1][-1] and first == second and is_exact

    @property
    def converts(self) -> bool:
        """Whether the two have other inputs, or outputs in other units."""
        first, second = (output_account(m, self.are_probabilities) for m in self.models)
        return self.feeds[1].layer is not None or first != second

    @property
    def are_probabilities(self) -> bool:
        """Whether those are what is compared. If only one model has them, it is its logits."""
        first, second = (model.dropped for model in self.models)
        return first == second and first in _GAINS

    @property
    def has_values(self) -> bool:
        """Several sigmoids are read with clipped logits, which tell only their order."""
        return all(not m.ending or m.ending.logit_range[0] == -np.inf for m in self.models)

    @property
    def passage(self) -> tuple[float, float]:
        """The outputs differ by at most this factor on the networks' difference, and this more."""
        endings = [model.ending for model in self.models if model.ending]
        if not self.are_probabilities:
            return 1.0, 0.0
        errors = (
            e.uncertainty + e.step + 256 * e.epsilon + max(e.floor, 1 - e.ceiling, 0)
            for e in endings
        )
        return _GAINS[endings[0].kind], 0.0 if self.is_one_model else sum(errors)

    @property
    def accounts(self) -> dict[str, str]:
        """How the two were matched."""
        first, second = (output_account(m, self.are_probabilities) for m in self.models)
        return {
            "feeding": self.feeds[1].account,
            "compared": f"the first's {first}, and the second's {second}",
        }

    def scores(self, x: Array) -> Array:
        return np.concatenate([self._run(at, m.scores, x) for at, m in enumerate(self.models)])

    def _cast(self, x: Array) -> Array:
        kind = self.network.input_type
        is_cast = kind is not None and kind.kind == "f" and self.arithmetic == "runtime"
        with np.errstate(over="ignore"):
            return x.astype(kind).astype(np.float64) if is_cast else x

    def _run(self, at: int, function: Callable[[Array], Array], x: Array) -> Array:
        return function(self.feeds[at](self._cast(x.ravel())))

    def _values(self, x: Array) -> Array:
        """Where a runtime's logits are known only within bounds, the nearest that they may be."""
        first, second = (
            self._run(at, partial(self._bounds, m), x) for at, m in enumerate(self.models)
        )
        ours = second.mean(axis=0).clip(*first)
        return np.concatenate([ours, ours.clip(*second)])

    def _bounds(self, model: ImportedModel, x: Array) -> Array:
        if (ending := model.ending) and not self.are_probabilities:
            is_run = self.arithmetic == "runtime" and model.inspect
            tensors = (
                model.inspect(x.reshape(model.input_shape)) if model.inspect and is_run else {}
            )
            logits = permitted_outputs(model.network, x, model.probes, tensors)
            return np.array([logits.low, logits.high])
        if ending:
            return np.array([(model.replay(x) - ending.shift) / ending.scale] * 2)
        scale, zero_point = output_units(model)
        return np.array([scale * (model.replay(x) - zero_point)] * 2)

    def _deployed(self) -> Network:
        """Running both is a proof only if each model's one runtime is named."""
        each = [model.network.deployment for model in self.models]
        if not any(each):
            return self.network
        name = "+".join(dict.fromkeys(one.name if one else "any" for one in each))
        runs = all(m.network.runtime and m.network.deployment and not m.ending for m in self.models)

        def runtime(x: Array) -> Array:
            outputs = np.empty(self.network.output_size)
            for at, (model, places) in enumerate(zip(self.models, self.joint.outputs, strict=True)):
                outputs[places] = self._run(at, model.replay, x)
            return outputs

        deployment = Deployment(name, all(map(bounds_hold, each)))  # type: ignore[arg-type]
        return self.network.changed(deployment=deployment, runtime=runtime if runs else None)


def read_pair(first: ImportedModel, second: Callable[[InputRange], ImportedModel]) -> ModelPair:
    """`second` reads that model for a range of its inputs, which depends on their type."""
    pair = ModelPair.of(first, second(first.input_range))
    needed = pair.feeds[1].image(first.input_range)
    return pair if needed == first.input_range else ModelPair.of(first, second(needed))
