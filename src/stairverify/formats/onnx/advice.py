"""Why an operator is refused, and the way out. A test follows each way to a verdict."""

from stairverify.formats.tracing.operations import PRODUCTS

_DYNAMIC = (
    "it takes its scale from each input, and so multiplies two variables. "
    "Quantize the float model with onnxruntime's quantize_static instead"
)
_BLOCKS = "its weights are packed. Quantize the float model with onnxruntime's quantize_static"
_OPTIMIZED = "onnxruntime's optimizer wrote it. Give the model as it was exported"
_NORMALIZING = "it divides by statistics of each input. Train with batch normalization in its place"
_GATED = (
    "its gates are products of two variables. Train with a plain RNN or a convolution in its place"
)
_BRANCH = (
    "if it depends on shapes alone, fix those, and save the model as onnxruntime folds it, "
    "with graph_optimization_level=ORT_ENABLE_BASIC and optimized_model_filepath"
)
_LOOP = "export the model by tracing it, which unrolls a loop of fixed length"
_LINEAR_MODEL = (
    "convert with skl2onnx's options={'raw_scores': True} and black_op={'LinearClassifier'}"
)
_OTHER = (
    "if it follows the scores, name those with --model-output. "
    "Otherwise write that part of the model with the operators in docs/models.md"
)
_KINDS = {
    _DYNAMIC: "DynamicQuantizeLinear DynamicQuantizeMatMul DynamicQuantizeLSTM",
    _BLOCKS: "MatMulNBits MatMulBnb4",
    _OPTIMIZED: "FusedConv FusedGemm FusedMatMul NhwcMaxPool NhwcFusedConv ReorderInput "
    "ReorderOutput MatMulIntegerToFloat",
    _NORMALIZING: "GroupNormalization InstanceNormalization LayerNormalization LpNormalization "
    "LRN MeanVarianceNormalization RMSNormalization",
    _GATED: "GRU LSTM",
    f"it multiplies queries by keys. {PRODUCTS}": "Attention LinearAttention MultiHeadAttention",
    _BRANCH: "If",
    _LOOP: "Loop Scan",
    _LINEAR_MODEL: "LinearClassifier",
}
_ADVICE = {kind: advice for advice, kinds in _KINDS.items() for kind in kinds.split()}


def refusal(kind: str) -> str:
    return f"the operator is not supported: {_ADVICE.get(kind, _OTHER)}"
