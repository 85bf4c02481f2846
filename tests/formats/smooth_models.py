"""Each smooth function as ONNX spells it, whole and as exporters decompose it."""

import math


def _gelu_tanh(g, x):
    cubic = g.Add(x, g.Mul(0.044715, g.Mul(x, g.Mul(x, x))))
    return g.Mul(0.5, g.Mul(x, g.Add(1.0, g.Tanh(g.Mul(math.sqrt(2 / math.pi), cubic)))))


def _phi(g, x):
    return g.Add(g.Erf(g.Div(x, math.sqrt(2))), 1.0)


# For each: the table's function that it becomes, and its nodes in opset 20.
SPELLINGS = {
    "Sigmoid": ("sigmoid", lambda g, x: g.Sigmoid(x)),
    "Tanh": ("tanh", lambda g, x: g.Tanh(x)),
    "Erf": ("erf", lambda g, x: g.Erf(x)),
    "Softplus": ("softplus", lambda g, x: g.Softplus(x)),
    "Elu": ("elu", lambda g, x: g.Elu(x, alpha=0.7)),
    "Selu": ("elu", lambda g, x: g.Selu(x)),
    "Celu": ("elu", lambda g, x: g.Celu(x, alpha=1.5)),
    "Gelu": ("gelu", lambda g, x: g.Gelu(x)),
    "Gelu by tanh": ("gelu-tanh", lambda g, x: g.Gelu(x, approximate="tanh")),
    "Microsoft's Gelu": ("gelu", lambda g, x: g.Gelu(x, domain="com.microsoft")),
    "QuickGelu": ("silu", lambda g, x: g.QuickGelu(x, domain="com.microsoft")),
    "Mish": ("mish", lambda g, x: g.Mish(x)),
    "HardSwish": ("hard-swish", lambda g, x: g.HardSwish(x)),
    "Exp": ("exp", lambda g, x: g.Exp(x)),
    "Pow": ("square", lambda g, x: g.Pow(x, 2.0)),
    "x x": ("square", lambda g, x: g.Mul(g.Mul(x, -0.3), x)),
    "x sigmoid": ("silu", lambda g, x: g.Mul(x, g.Sigmoid(x))),
    "scaled sigmoid x": ("silu", lambda g, x: g.Mul(g.Sigmoid(g.Mul(x, -1.702)), x)),
    "x (1 + tanh)": ("silu", lambda g, x: g.Mul(x, g.Add(g.Tanh(x), 1.0))),
    "x erf, halved": ("gelu", lambda g, x: g.Mul(g.Mul(x, _phi(g, x)), 0.5)),
    "half x, erf": ("gelu", lambda g, x: g.Mul(g.Mul(x, 0.5), _phi(g, x))),
    "x, half erf": ("gelu", lambda g, x: g.Mul(x, g.Mul(0.5, _phi(g, x)))),
    "x tanh softplus": ("mish", lambda g, x: g.Mul(x, g.Tanh(g.Softplus(x)))),
    "x hard sigmoid": ("hard-swish", lambda g, x: g.Mul(x, g.HardSigmoid(x, alpha=1 / 6))),
    "x relu6": (
        "hard-swish",
        lambda g, x: g.Div(g.Mul(x, g.Clip(g.Add(x, 3.0), 0.0, 6.0)), 6.0),
    ),
    # These are no function of the table, and become a difference of squares.
    "x tanh": (None, lambda g, x: g.Mul(x, g.Tanh(x))),
    "x shifted sigmoid": (None, lambda g, x: g.Mul(x, g.Sigmoid(g.Add(x, 0.5)))),
    "x lopsided ramp": (None, lambda g, x: g.Mul(x, g.HardSigmoid(x, beta=0.4))),
    "cube": (None, lambda g, x: g.Pow(x, 3.0)),
    "x tanh cubic": (None, _gelu_tanh),
}
