"""Conditions on the outputs of one among several networks, if it ends in a softmax or a sigmoid."""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.imported import ImportedModel
from stairverify.formats.vnnlib.logic import Condition, Conjunction
from stairverify.formats.vnnlib.outputs import covering, placed
from stairverify.formats.vnnlib.variables import Declared
from stairverify.model.violation import Violation


def for_conditions(
    model: ImportedModel, networks: Sequence[Declared], conjunctions: Iterable[Conjunction]
) -> ImportedModel:
    """The checked model of these networks, with its ending computed unless its logits will do."""
    if not model.ending:
        return model
    violations = []
    for conjunction in conjunctions:
        for network in networks:
            if taken := [each for each in conjunction if is_about(network, each)]:
                if (violation := _on_own_outputs(network, taken)) is None:
                    return model.with_ending_computed()
                violations.append(violation)
    return model.for_conditions(violations)


def on_logits(
    model: ImportedModel, network: Declared, conditions: Sequence[Condition]
) -> Sequence[Violation]:
    """Violations of which the model's logits meet one if its outputs meet all these conditions."""
    if (violation := _on_own_outputs(network, conditions)) is None:
        raise InputError(
            f"a condition cannot relate the outputs of this model's {model.dropped} to other "
            "variables: name its logits with --model-output"
        )
    return model.on_logits([violation])


def is_about(network: Declared, condition: Condition) -> bool:
    span = network.outputs
    named = [*dict(condition.terms), *(condition.slack.variables if condition.slack else ())]
    return any(role == "Y" and span.start <= at < span.stop for role, at in named)


def _on_own_outputs(network: Declared, conditions: Sequence[Condition]) -> Violation | None:
    """None if the conditions have other variables too, or a slack for their rounding."""
    outputs = range(network.outputs.start, network.outputs.stop)
    own = {("Y", at): place for place, at in enumerate(outputs)}
    if any(each.slack or any(term not in own for term, _ in each.terms) for each in conditions):
        return None
    exact = (Condition(each.terms, each.weakest(dict), each.strict) for each in conditions)
    return covering(
        tuple(placed(each, own) for each in exact), len(own), partial(np.ones, len(own))
    )
