"""Where a model comes from and how it is read, so that each process reads the same one."""

import os
from dataclasses import dataclass, replace
from functools import cached_property

from stairverify.formats.imported import ImportedModel
from stairverify.formats.models import read_model
from stairverify.formats.pairs import ModelPair, read_pair
from stairverify.formats.reading import about, read_bytes
from stairverify.formats.tracing.builder import InputRange
from stairverify.model.arrays import Array
from stairverify.model.deployment import RuntimeName, format_of
from stairverify.model.network import Arithmetic
from stairverify.runs.fingerprint import fingerprint
from stairverify.runs.wording import counted


@dataclass(frozen=True)
class ModelSource:
    path: str
    input_range: InputRange
    arithmetic: Arithmetic
    output: str | None = None
    whole_batch: bool = False
    runtime: RuntimeName | None = None

    def read(self) -> ImportedModel:
        return read_model(
            self.path,
            self.input_range,
            self.arithmetic,
            output=self.output,
            whole_batch=self.whole_batch,
            runtime=self.runtime,
        )

    @property
    def paths(self) -> list[str]:
        return [self.path]

    def checked(self, model: ImportedModel, inputs: Array | None = None) -> ImportedModel:
        with about(self.path):
            return model.checked(inputs)

    def facts(self, model: ImportedModel) -> dict[str, str]:
        layers = counted(len(model.network.layers), "layer")
        checked = f", checked against {model.runtime}" if model.runtime and not self.runtime else ""
        return {"model": f"{self.path} ({model.format}, {layers}{checked})"}

    def guarantee(self, model: ImportedModel) -> str:
        if deployment := model.network.deployment:
            return f"for {model.runtime or deployment.name} alone"
        if model.covered_arithmetic == "runtime":
            return "in runtime arithmetic: they cover the rounding in the model's own precision"
        return "in real arithmetic: they do not cover a runtime's rounding"

    def fingerprint(self, model: ImportedModel) -> str:
        with about(self.path):
            content = read_bytes(self.path) if os.path.isfile(self.path) else None
        # The layers count only where the file is not enough, as their last bits may depend on the
        # processor. An ONNX file names the "location" of weights that lie in other files.
        enough = content is not None and not ("ONNX" in model.format and b"location" in content)
        layers = None if enough else (model.network, model.ending)
        return fingerprint(content, layers, model.runtime, replace(self, path=""))


@dataclass(frozen=True, kw_only=True)
class PairSource(ModelSource):
    """`runtime` is for each of the two models that it can run."""

    second_path: str
    second_output: str | None = None
    second_runtime: RuntimeName | None = None

    @property
    def paths(self) -> list[str]:
        return [self.path, self.second_path]

    @cached_property
    def _sources(self) -> tuple[ModelSource, ModelSource]:
        first = ModelSource(self.path, self.input_range, self.arithmetic, self.output)
        second = replace(first, path=self.second_path, output=self.second_output)
        if self.runtime:
            runs = [each.read().format == format_of(self.runtime) for each in (first, second)]
            first = replace(first, runtime=self.runtime if runs[0] or not runs[1] else None)
            second = replace(second, runtime=self.runtime if runs[1] else None)
        return first, replace(second, runtime=self.second_runtime or second.runtime)

    def read(self) -> ModelPair:
        first, second = self._sources
        return read_pair(first.read(), lambda given: replace(second, input_range=given).read())

    def checked(self, model: ImportedModel, inputs: Array | None = None) -> ImportedModel:
        assert isinstance(model, ModelPair)
        each = zip(self._sources, model.models, model.own_inputs(inputs), strict=True)
        return ModelPair.of(*(source.checked(one, own) for source, one, own in each))

    def facts(self, model: ImportedModel) -> dict[str, str]:
        assert isinstance(model, ModelPair)
        first, second = (source.facts(one)["model"] for source, one in self._each(model))
        return {"first": first, "second": second, **model.accounts}

    def guarantee(self, model: ImportedModel) -> str:
        first, second = (source.guarantee(one) for source, one in self._each(model))
        return first if first == second else f"of the first, {first}; of the second, {second}"

    def fingerprint(self, model: ImportedModel) -> str:
        return fingerprint(*(source.fingerprint(one) for source, one in self._each(model)))

    def _each(self, model: ImportedModel) -> list[tuple[ModelSource, ImportedModel]]:
        assert isinstance(model, ModelPair)
        return list(zip(self._sources, model.models, strict=True))
