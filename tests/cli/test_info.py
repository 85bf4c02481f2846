import shlex

import pytest

from stairverify import cli


def test_layers_activations_and_size(run, examples):
    done = run("info", examples / "shapes.onnx")
    assert "144 values of shape (1, 1, 12, 12)" in done.out
    assert "52 neurons, 5,184 weights" in done.out
    assert ["1", "input", "32", "4,608", "steps", "4", "1"] in done.rows
    assert ["3", "2", "4", "64", "linear", "1", "1"] in done.rows


@pytest.mark.parametrize("command", ["", "verify", "radius", "check", "info"])
def test_help_has_examples_that_parse(command, run, capsys):
    with pytest.raises(SystemExit, match="0"):
        run(f"{command} --help")
    examples = capsys.readouterr().out.split("examples:\n")[1].split("\n\n")[0].replace("\\\n", "")
    for line in examples.strip().split("\n"):
        assert (
            cli.make_parser()
            .parse_args(shlex.split(line)[1:])
            .model.startswith(("model.", "float."))
        )
