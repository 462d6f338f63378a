import json
from pathlib import Path

import jsonschema
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from problems import CHECKOUT

from gpunfold.cli.main import main
from gpunfold.config import reference
from gpunfold.config.load import load_config
from gpunfold.formats.files.yaml_text import dump_yaml, parse_yaml
from gpunfold.pipeline.planning.plan import Plan

pytestmark = pytest.mark.usefixtures("here")
CLEAN = """\
analyses:
  a:
    toy:
      spectrum: {shape: gaussian, mean: 0.5, sigma: 0.2}
      detector: {resolution: 0.1}
      events: 1000
      simulated_events: 10000
      seed: 10
    binning:
      truth: {bins: 4, range: [0, 1]}
      reco: {bins: 4, range: [0, 1]}
    method: {name: linear_gp, kernel: matern52}
"""


def fingerprint(content):
    Path("config.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return Plan(load_config(Path("config.yaml"))).jobs["report", ""].fingerprint


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        f"# größe\n{CLEAN}".encode("cp1252"),
        CLEAN.replace("\n", " \r\n\r\n"),
        CLEAN.replace("10000", "1e4").replace("1000", "1000.0"),
        CLEAN.replace("seed: 10", "seed: 010"),
        CLEAN.replace(
            "method: {name: linear_gp, kernel: matern52}",
            "Method: {Kernel: Matern52, NAME: Linear_GP, mean: zero}",
        ),
        CLEAN.replace("gaussian", "Gaussian"),
        CLEAN.replace("truth: {", "truth: &bins {").replace(
            "reco: {bins: 4, range: [0, 1]}", "reco: {<<: *bins}"
        ),
        CLEAN + "    validation:\n    systematics: {}\n",
    ],
)
def test_equivalent_configs_plan_the_same_jobs(content):
    assert fingerprint(content) == fingerprint(CLEAN)


BOMB = "a0: &a0 [x, x]\n" + "".join(
    f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}, *a{i}, *a{i}]\n" for i in range(30)
)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            CLEAN.replace("events: 1000\n", "evnts: 1000\n"),
            "line 6, analyses.a.toy.evnts: This key is unknown. Did you mean 'events'?",
        ),
        (
            CLEAN.replace("matern52", "matern"),
            "line 12, analyses.a.method: kernel cannot be 'matern'",
        ),
        (CLEAN.replace("linear_gp", "svd"), "method.kernel: For svd: This key is unknown"),
        (
            CLEAN.replace("bins: 4", "bins: 0", 1),
            "binning.truth.0.bins: It should be greater than or equal to 1, but is 0",
        ),
        (CLEAN.replace("bins: 4", "bins: 10001", 1), "exceed the limit of 10000"),
        (CLEAN.replace("[0, 1]", "[1, 0]", 1), "Edges must increase"),
        (CLEAN.replace("events: 1000\n", "events: 1,5\n"), "Use a decimal point"),
        (CLEAN.replace("seed: 10", "seed: true"), "cannot be true or false"),
        (CLEAN.replace("      seed", "\tseed"), "Use spaces, not tabs"),
        (CLEAN.replace("  a:", "  ../a:"), "becomes a folder"),
        (CLEAN + "    method: svd\n", "Line 13 has the duplicate key 'method'"),
        (CLEAN + "    sweep: {method.kernal: [gibbs]}\n", "No combination is valid"),
        (CLEAN + "    systematics: {total: {normalisation: 0.1}}\n", "name of its own"),
        (CLEAN + "__use_yte__: true\n", "__use_yte__: This key is unknown"),
        ("analyses: {a: {inputs: {data: nowhere.csv}}}", "There is no file nowhere.csv"),
        (
            "analyses: {a: {inputs: {data: config.yaml, migration: config.yaml}}}",
            "truth_axis: This is missing. Say where",
        ),
        (CLEAN + "    systematics: {s: {normalisation: 2}}\n", "0.02 for 2 %"),
        (CLEAN.replace("{bins: 4, range: [0, 1]}", "[0, 1]", 1), "Write {edges:"),
        ("analyses: {a: {}}", "Give either toy or inputs"),
        ("analyses: !!python/object/apply:os.getcwd []", "Only plain data"),
        ("analyses: &loop [*loop]", "exceeds the limit"),
        pytest.param(BOMB, "exceeds the limit", id="alias bomb"),
        pytest.param("[" * 5000, "too deep", id="deep"),
        pytest.param("#" * 3_000_000, "larger than the limit", id="large"),
        ("", "gpunfold init"),
    ],
)
def test_a_mistake_gets_file_key_cause_and_remedy(content, message, capsys):
    Path("config.yaml").write_text(content)
    assert main(["run", "config.yaml"]) == 1
    printed = capsys.readouterr().err
    assert printed.startswith("error: config.yaml")
    assert message in printed
    assert not Path("results").exists()


data = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(10**20), 10**20)
    | st.floats(allow_nan=False)
    | st.text("aeE01.-:#'\" ~=é", max_size=6),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.text("ab1 .", min_size=1, max_size=3), inner, max_size=3)
    ),
)


@given(data)
def test_yaml_that_gpunfold_writes_reads_back_the_same(value):
    assert parse_yaml(dump_yaml({"key": value}), 1000)[0] == {"key": value}


def test_the_generated_schema_and_reference_are_current():
    assert (CHECKOUT / "workflow" / "config.schema.json").read_text(
        encoding="utf-8"
    ) == reference.schema(), "make generated"
    assert (CHECKOUT / "docs" / "config.md").read_text(encoding="utf-8") == reference.page(), (
        "make generated"
    )


@pytest.mark.parametrize(
    "path",
    [CHECKOUT / "config.yaml", *sorted(CHECKOUT.glob("examples/*/config.yaml"))],
    ids=lambda path: path.parent.name,
)
def test_the_schema_accepts_the_shipped_configs_and_no_unknown_key(path):
    config, schema = (
        parse_yaml(path.read_text(encoding="utf-8"), 10_000)[0],
        json.loads(reference.schema()),
    )
    jsonschema.validate(config.get("unfolding", config), schema)  # the module's is nested
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(yaml.safe_load(CLEAN.replace("seed", "sead")), schema)


def test_init_writes_what_check_understands_and_overwrites_nothing(capsys):
    assert main(["init", "new"]) == 0
    assert main(["check", "new/config.yaml"]) == 0
    printed = capsys.readouterr().out
    for topic in (
        "20 on [50, 150]",
        "Efficiency",
        "Purity",
        "Stability",
        "Fakes",
        "Flow",
        "Condition",
        "closes",
        "narrower",
    ):
        assert topic in printed
    assert not Path("results").exists()
    assert main(["init", "new"]) == 1
