"""Where a model comes from and how it is read, so that each process reads the same one."""

import os
from dataclasses import dataclass, replace

from stairverify.formats.imported import ImportedModel
from stairverify.formats.models import read_model
from stairverify.formats.reading import about, read_bytes
from stairverify.formats.tracing.builder import InputRange
from stairverify.model.arrays import Array
from stairverify.model.deployment import RuntimeName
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

    def checked(self, model: ImportedModel, inputs: Array | None = None) -> ImportedModel:
        with about(self.path):
            return model.checked(inputs)

    def describe(self, model: ImportedModel) -> str:
        layers = counted(len(model.network.layers), "layer")
        checked = f", checked against {model.runtime}" if model.runtime and not self.runtime else ""
        return f"{self.path} ({model.format}, {layers}{checked})"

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
