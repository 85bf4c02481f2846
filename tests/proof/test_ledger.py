"""Whatever the search does, only the rules close a node."""

import ast
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from audit.proofs import convolved, five_layers, quantized_ends, two_steps, wide
from searches import root_of, tree_of

import stairverify as sv
from stairverify.errors import ProofError
from stairverify.model.violation import Violation
from stairverify.proof.dual_bound import Queries
from stairverify.proof.ledger import Ledger
from stairverify.proof.root import Root
from stairverify.proof.substitution import Forms, Substitution
from stairverify.proof.tree import Tree
from stairverify.search import deeppoly
from stairverify.search.frontier import Frontier
from stairverify.search.policies.effort import Effort
from stairverify.search.settings import Settings
from stairverify.verifiers import METHODS, check
from stairverify.verifiers.inquiry import Inquiry

PACKAGE = Path(sv.__file__).parent
ROW = np.array([1.0, -1, 0])


def garbled(value, rng):
    """An array with other entries, or the same for a named tuple of arrays."""
    if isinstance(value, tuple):
        return type(value)(*(garbled(part, rng) if rng.random() < 0.3 else part for part in value))
    if not isinstance(value, np.ndarray) or rng.random() < 0.5:
        return value
    if value.dtype.kind != "f" or rng.random() < 0.3:
        return rng.permutation(value)
    return value * rng.choice(
        [0, -1, 0.5, 1e-3, 1e30, np.nan], value.shape[:1] + (1,) * (value.ndim - 1)
    )


def wrap(monkeypatch, owner, name, before=lambda *given: given, after=lambda result: result):
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda self, *given: after(original(self, *before(*given))))


def drops_batches(monkeypatch, rng):
    wrap(
        monkeypatch, Effort, "deepen", after=lambda parts: [p for p in parts if rng.random() < 0.7]
    )


def drops_children(monkeypatch, rng):
    wrap(
        monkeypatch,
        Frontier,
        "add",
        lambda batch: [batch[np.flatnonzero(rng.random(len(batch)) < 0.8)]],
    )


def repeats_nodes(monkeypatch, rng):
    wrap(
        monkeypatch,
        Frontier,
        "add",
        lambda batch: [batch[rng.integers(len(batch) or 1, size=len(batch))]],
    )


def garbles_duals(monkeypatch, rng):
    wrap(monkeypatch, Tree, "derive", lambda *given: [garbled(part, rng) for part in given])
    wrap(monkeypatch, Substitution, "extend", lambda slopes: [garbled(slopes, rng)])


def garbles_splits(monkeypatch, rng):
    wrap(monkeypatch, Tree, "split", lambda *given: [garbled(part, rng) for part in given])
    wrap(monkeypatch, Tree, "enumerate", lambda *given: [garbled(part, rng) for part in given])


def raises_the_cutoff(monkeypatch, rng):
    wrap(
        monkeypatch,
        Tree,
        "relax",
        lambda nodes, cutoff=0, *more: [nodes, cutoff + rng.random(), *more],
    )


@pytest.fixture(scope="module")
def questions():
    """Networks and boxes, each with a value that `ROW` reaches there."""
    asked = [family(1) for family in (five_layers, wide, two_steps, convolved, quantized_ends)]
    return [
        (net, box, sv.maximize(net, box, ROW, Settings(most_nodes=100)).lower) for net, box in asked
    ]


@pytest.mark.parametrize(
    "fault",
    [
        drops_batches,
        drops_children,
        repeats_nodes,
        garbles_duals,
        garbles_splits,
        raises_the_cutoff,
    ],
)
def test_a_faulty_policy_proves_nothing_false(fault, questions, monkeypatch):
    fault(monkeypatch, np.random.default_rng(0))
    monkeypatch.setattr(Inquiry, "offer", lambda *_: None)  # or a witness would hide a false proof
    settings, answers = Settings(attack=False, most_nodes=60), 0
    for net, box, reached in questions * 2:
        with suppress(sv.SolverError):
            verdict = check(net, box, [Violation([ROW], [1e-9 - reached])], settings=settings)
            assert (verdict.status, verdict.upper >= 0) == ("unknown", True)
            assert sv.maximize(net, box, ROW, settings).upper >= reached
            answers += 1
    assert answers or fault is repeats_nodes  # which is always an error


def test_without_the_rule_for_closing_those_faults_give_false_proofs(questions, monkeypatch):
    drops_children(monkeypatch, np.random.default_rng(0))
    monkeypatch.setattr(Inquiry, "offer", lambda *_: None)
    conclude = Tree.conclude
    monkeypatch.setattr(Tree, "conclude", lambda tree: (tree._open.clear(), conclude(tree)))
    net, box, reached = questions[0]
    violations, settings = [Violation([ROW], [1e-9 - reached])], Settings(most_nodes=5)
    assert check(net, box, violations, settings=settings).status == "robust"


@pytest.mark.parametrize("method", METHODS)
def test_a_bound_below_a_replayed_value_is_an_error(method, monkeypatch):
    conclude = Ledger._conclude
    monkeypatch.setattr(Ledger, "_conclude", lambda ledger, bounds: conclude(ledger, bounds - 1000))
    net, box = five_layers(0)
    with pytest.raises(sv.SolverError, match="a real input exceeds"):
        sv.maximize(net, box, ROW, method)
    with pytest.raises(sv.SolverError, match="a real input exceeds"):
        sv.verify(net, box, int(net(box.centre).argmax()), method)


def test_the_search_can_read_limits_and_not_write_them():
    relaxation, _, bounder = root_of(*five_layers(0), ROW)
    problem, nodes = bounder.problem, relaxation.nodes(np.arange(1))
    arrays = [
        relaxation.lower,
        relaxation.upper,
        relaxation.empty,
        relaxation.inputs,
        relaxation.box,
    ]
    arrays += [*relaxation.graphs, nodes.limits, nodes.ids, problem.limits, *problem.neurons]
    arrays += [*problem.corners, problem.stages[0].upper, bounder.tree._ledger.bounds]
    assert not any(array.flags.writeable for array in arrays)


def test_a_step_about_something_else_is_an_error():
    net, box = five_layers(0)
    (relaxation, _, bounder), other = root_of(net, box, ROW), tree_of(net, box, [ROW])
    tree, first, one = bounder.tree, np.arange(1), np.ones(1)
    duals, ledger = np.zeros((1, tree.problem.size)), Ledger(net, box, [Violation([ROW], [0])])
    problem, root = deeppoly.deeppoly(ledger).problem, Root(ledger)
    tree.split(relaxation, first, first, one)
    for step in (
        lambda: tree.split(relaxation, first, first, one),
        lambda: tree.split(tree.relax(tree.whole_box()), first, first, one),
        lambda: other.refresh(relaxation),
        lambda: tree.inherit(relaxation, relaxation),
        lambda: tree.derive(relaxation, Queries(first + 1, first, one), duals),
        lambda: tree.derive(relaxation, Queries(first, first - 1, one), duals),
        lambda: tree.derive(relaxation, Queries(first, first, one), duals[:, 1:]),
        lambda: tree.derive(relaxation, Queries(first, first, one), duals, object()),
        lambda: Tree(ledger, replace(problem), [0], True),
        lambda: Tree(ledger, problem, [0], True, levels=np.copy),
        lambda: root.derive(Forms(Substitution(problem), root.stage, first)),
        lambda: root.derive(Forms(Substitution(root), root.stage, first, sides=1)),
        root.finish,
    ):
        with pytest.raises(ProofError):
            step()


def parsed(*folders):
    paths = (path for folder in folders for path in sorted((PACKAGE / folder).rglob("*.py")))
    return {path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_text()) for path in paths}


def test_no_other_package_reaches_past_the_rules():
    core = [node for tree in parsed("proof").values() for node in ast.walk(tree)]
    names = {n.attr for n in core if isinstance(n, ast.Attribute) and isinstance(n.ctx, ast.Store)}
    names |= {n.name for n in core if isinstance(n, ast.FunctionDef) and not n.name.endswith("__")}
    for name, tree in parsed("search", "verifiers", "certificates", "properties", "mip").items():
        for node in ast.walk(tree):
            if (
                isinstance(node, ast.Attribute)
                and node.attr in names
                and ast.unparse(node.value) != "self"
            ):
                is_ours = ast.unparse(node.value).split(".")[-1] in (
                    "part",
                    "hints",
                    "statistics",
                    "inquiry",
                )
                assert is_ours or not (
                    node.attr.startswith("_") or isinstance(node.ctx, ast.Store)
                ), name
                assert node.attr != "accept" or name in (
                    "verifiers/relaxed.py",
                    "verifiers/exact.py",
                )
            if isinstance(node, ast.Call):
                assert ast.unparse(node.func) not in ("Nodes", "Relaxation", "Packed"), name
                assert "setflags" not in ast.unparse(node.func), name


def test_the_docs_list_all_that_the_core_imports():
    """With the files that hand it the question and read the answer."""
    page = (PACKAGE.parents[1] / "docs/guarantee.md").read_text().partition("## What is trusted")[2]
    table = page.partition("\n\n|")[2].partition("\n\n")[0]
    listed, trees = set(re.findall(r"`([\w/]+\.py)`", table)), parsed(".")
    needed = {name for name in trees if name.startswith("proof/") and "__init__" not in name}
    for name in (waiting := list(needed)):
        for node in ast.walk(trees[name]):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("stairverify."):
                imported = node.module.removeprefix("stairverify.").replace(".", "/") + ".py"
                waiting += {imported} - needed
                needed.add(imported)
    answering = {"verifiers/__init__.py", "verifiers/inquiry.py"}
    needed |= {f"model/{name}.py" for name in ("changes", "choices", "lighting")}  # the regions
    assert (
        listed
        == {name.removeprefix("proof/").removeprefix("model/") for name in needed} | answering
    )
