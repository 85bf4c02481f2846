"""The names that users' programs rely on. These lists may grow, but never shrink or reorder."""

import inspect
import re
from operator import attrgetter

import pytest
import yaml
from experiment.small_run import ROOT

import stairverify as sv
from stairverify.cli import main

ARGUMENTS = {
    "Answer": "status arithmetic inputs outputs reason assignment certificates uncertified runtime",
    "Box": "lower upper step",
    "Box.around": "x epsilon clip step",
    "Comparison": "status counterexample upper lower statistics arithmetic reason "
    "certificate uncertified runtime advice difference attained",
    "Cut": "x y z rhs",
    "Embedding.callback": "self model where",
    "Embedding.repair": "self",
    "Layer": "weights bias activation inputs allowance",
    "Maximum": "upper lower point statistics arithmetic runtime",
    "Mip.add_to": "self model prefix cuts",
    "Mip.repair": "self solution",
    "Mip.write": "self path",
    "Network": "layers input_type resolution threshold runtime batched deployment inputs",
    "Network.save": "self path",
    "OutputRange": "lower lowest value highest upper timed_out arithmetic runtime",
    "PiecewiseLinear": "breakpoints slopes intercepts",
    "Preprocessing": "scale offset mean std clip step",
    "Preprocessing.__call__": "self x",
    "Preprocessing.region": "self x epsilon feature_epsilon brightness contrast features patch",
    "Radius": "proved broken counterexample label output proof undecided reason timed_out seconds",
    "Repaired": "inputs outputs moved error",
    "Statistics": "seconds solver_seconds separation_seconds nodes cuts solver timed_out incumbent "
    "cut_short points phases",
    "Verdict": "status counterexample upper lower statistics arithmetic reason "
    "certificate uncertified runtime advice",
    "absolute": "",
    "check_property": "model spec time_limit arithmetic output solver threads progress "
    "certificates runtime networks",
    "clipped_relu": "cap",
    "compare": "first second box tolerance only solver time_limit arithmetic ties threads progress "
    "certificates",
    "convolution": "kernel bias input_shape activation stride padding dilation groups inputs",
    "dorefa": "bits",
    "formulate": "net box",
    "hard_tanh": "lower upper",
    "heaviside": "",
    "interpolate": "function lower upper pieces",
    "leaky_relu": "slope",
    "load": "source arithmetic output whole_batch runtime",
    "max_pool": "input_shape window stride padding inputs",
    "maximize": "net box c method solver time_limit threads progress bounds",
    "monotone": "net box feature output solver time_limit falling tolerance threads progress "
    "certificates",
    "output_range": "net box method solver time_limit threads progress bounds",
    "radius": "net x label method solver time_limit tolerance resolution max_epsilon clip step "
    "preprocessing feature_epsilon brightness contrast features patch threads progress ties bounds "
    "certificates",
    "region": "x epsilon clip step brightness contrast features patch",
    "relu": "",
    "separate": "weights bias act box x y z",
    "sign": "",
    "steps": "thresholds levels",
    "ternary": "threshold",
    "verify": "net box label method solver time_limit threads progress confirm ties bounds "
    "certificates",
    "verify_tolerance": "net box tolerance solver time_limit threads progress bounds certificates",
}
MODEL = "model-output arithmetic runtime"
INPUTS = (
    f"{MODEL} scale offset clip select label labels label-column timeout jobs solver method output "
    "classes columns skip-columns id-column header skip-lines decimal upright integer mean std "
    "feature-epsilon feature-min feature-max fixed bounds brightness contrast features patch "
    "quantize raw-type"
)
STUDY = f"{INPUTS} counterexamples ties tolerance report certificates"
FLAGS = {
    "verify": f"{STUDY} epsilon fail-on",
    "radius": f"{STUDY} step max-epsilon",
    "range": f"{INPUTS} epsilon",
    "compare": f"{STUDY} epsilon fail-on only second-output second-runtime",
    "monotone": f"{INPUTS} epsilon fail-on feature only falling tolerance",
    "check": f"{MODEL} timeout jobs solver certificates network",
    "info": f"{MODEL} clip",
}
SECTIONS = {
    "training": "seed epochs batch_size learning_rate min_accuracy more_seeds certified_epsilon",
    "certified_training": "epochs batch_size learning_rate",
    "mip": "cuts bigm cayley start",
    **dict.fromkeys(
        ["relaxed", "tightness", "exact", "auto", "race", "certified"],
        "networks epsilons images images_per_job time_limit solver bounds methods",
    ),
}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_a_call_keeps_its_arguments_and_gains_only_optional_ones(name):
    released = ARGUMENTS[name].split()
    parameters = inspect.signature(attrgetter(name)(sv)).parameters
    assert list(parameters)[: len(released)] == released
    assert all(p.default is not p.empty for p in list(parameters.values())[len(released) :])


@pytest.mark.parametrize("command", FLAGS)
def test_a_command_keeps_its_flags(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    offered = re.findall(r"^  --([\w-]+)", capsys.readouterr().out, re.MULTILINE)
    assert set(FLAGS[command].split()) <= set(offered)


def test_the_config_keeps_its_keys():
    config = yaml.safe_load((ROOT / "config.yaml").read_bytes())
    assert {"run", "mnist_folder", "authors_file", "networks", "experiments"} <= set(config)
    assert {"dataset", "fashion_mnist_folder", "cifar_10_folder", "methods"} <= set(config)
    for section, keys in SECTIONS.items():
        assert set(keys.split()) <= set(config[section])
