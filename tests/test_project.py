"""The project's own rules."""

import ast
import re
import subprocess
import sys
import tomllib
import zipfile
from collections import defaultdict
from graphlib import TopologicalSorter
from itertools import takewhile

import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from problems import CHECKOUT

import gpunfold
from gpunfold.basics.finding_codes import CODES

PACKAGE = CHECKOUT / "src" / "gpunfold"
PROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
# Each imports only from its own line and those before it.
LAYERS = [
    "version errors basics",
    "histograms kernels",
    "model",
    "system",
    "gp",
    "methods",
    "subdivision",
    "inference",
    "validation api",
    "formats",
    "config",
    "reading",
    "storage",
    "presentation",
    "pipeline",
    "cli __init__ __main__",
]
RANKS = {name: rank for rank, names in enumerate(LAYERS) for name in names.split()}
OUTER_LAYERS = {name for name in RANKS if RANKS[name] > RANKS["validation"]}
OUTER_LIBRARIES = {"matplotlib", "mplhep", "uproot", "pydantic", "yaml", "pathlib", "jinja2"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("gpunfold") for alias in node.names), (
                "code digests follow `from` imports"
            )
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "code digests follow absolute imports"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_run_one_way():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for parts in imports(path):
            if parts[0] == "gpunfold":
                assert RANKS[parts[1]] <= RANKS[layer], f"{path} imports {parts}"
            assert parts[0] != "snakemake" or layer == "cli", path
            assert parts[0] not in OUTER_LIBRARIES or layer in OUTER_LAYERS, path


def imported_modules(path):
    """The package's modules that a file imports, also within functions or only for type checks."""
    for top, *parts in imports(path):
        if top == "gpunfold":
            is_module = PACKAGE.joinpath(*parts).with_suffix(".py").is_file()
            yield tuple(parts if is_module else parts[:-1])


def test_no_modules_or_sub_packages_import_each_other_in_a_circle():
    uses = defaultdict(set)
    for path in PACKAGE.rglob("*.py"):
        module = path.relative_to(PACKAGE).with_suffix("").parts
        for other in imported_modules(path):
            # An import counts between the two children of the package in which the paths part.
            shared = takewhile(lambda pair: pair[0] == pair[1], zip(module, other, strict=False))
            depth = len(list(shared)) + 1
            uses[module[:depth]].add(other[:depth])
    assert sum(map(len, uses.values())) > 300
    TopologicalSorter(uses).prepare()


def test_only_the_public_classes_load_a_module_by_name():
    def having(text):
        paths = (path for path in PACKAGE.rglob("*.py") if text in path.read_text(encoding="utf-8"))
        return {path.relative_to(PACKAGE).as_posix() for path in paths}

    assert having("import_module(") == {
        "__init__.py",
        "basics/display.py",
        "pipeline/engine/workers.py",
    }
    assert having("basics.display") == {
        "api/problem.py",
        "inference/results/spectrum.py",
        "validation/findings.py",
    }


def test_a_package_can_be_taken_in_at_a_glance():
    for marker in PACKAGE.glob("*/**/__init__.py"):
        package = marker.parent
        members = {*package.glob("*.py"), *package.glob("*/__init__.py")} - {marker}
        assert len(members) <= 12, package


def branches(node):
    """The decisions that a node adds to McCabe's complexity, with those that ruff leaves out."""
    if isinstance(node, ast.BoolOp):
        return len(node.values) - 1
    if isinstance(node, ast.comprehension):
        return 1 + len(node.ifs)
    return isinstance(
        node, ast.If | ast.IfExp | ast.For | ast.While | ast.ExceptHandler | ast.match_case
    )


def test_no_function_has_a_complexity_above_fifteen():
    too_complex = [
        f"{path.name}: {function.name}"
        for path in [*PACKAGE.rglob("*.py"), *CHECKOUT.glob("scripts/*.py")]
        for function in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(function, ast.FunctionDef) and 1 + sum(map(branches, ast.walk(function))) > 15
    ]
    assert too_complex == []


def test_the_conda_environment_equals_the_projects_dependencies():
    conda = yaml.safe_load((CHECKOUT / "environment.yml").read_text())["dependencies"]
    without_extras = [re.sub(r"\[.*\]", "", entry) for entry in PROJECT["dependencies"]]
    assert conda == [f"python{PROJECT['requires-python']}", *without_extras]


def test_the_lock_file_pins_every_dependency_by_name_and_version():
    pins = [line.split("==") for line in (CHECKOUT / "requirements.lock").read_text().split()]
    versions = {canonicalize_name(name): version for name, version in pins}
    for needed in map(
        Requirement, PROJECT["dependencies"] + PROJECT["optional-dependencies"]["dev"]
    ):
        assert versions[canonicalize_name(needed.name)] in needed.specifier


def test_the_citation_has_this_version():
    assert (
        yaml.safe_load((CHECKOUT / "CITATION.cff").read_text())["version"] == gpunfold.__version__
    )


def test_the_wheel_holds_the_pipeline_and_nothing_stray(tmp_path):
    build = [
        sys.executable,
        "-m",
        "build",
        "--wheel",
        "--no-isolation",
        "--outdir",
        tmp_path,
        CHECKOUT,
    ]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        names = wheel.namelist()
    shipped = [
        "Snakefile",
        "environment.yml",
        "workflow/rules/common.smk",
        *(f"scripts/{path.name}" for path in (CHECKOUT / "scripts").glob("*.py")),
    ]
    assert {f"gpunfold/_pipeline/{name}" for name in shipped} <= set(names)
    data = ("presentation/report/page.html", "storage/defaults_of_format_1.json", "py.typed")
    assert {f"gpunfold/{name}" for name in data} <= set(names)
    assert all(name.startswith("gpunfold") and "__pycache__" not in name for name in names)


def test_links_in_the_docs_lead_somewhere():
    for page in [CHECKOUT / "README.md", *(CHECKOUT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)[#)]", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page} links to {target}"


def test_the_tutorial_shows_the_examples_own_config():
    page = (CHECKOUT / "docs" / "tutorial.md").read_text(encoding="utf-8")
    config = (CHECKOUT / "examples" / "measurement" / "config.yaml").read_text(encoding="utf-8")
    assert yaml.safe_load("".join(re.findall(r"```yaml\n(.*?)```", page, re.S))) == yaml.safe_load(
        config
    )


def test_the_api_reference_has_every_public_name():
    listed = re.findall(r"::: gpunfold\.(\w+)", (CHECKOUT / "docs" / "api.md").read_text())
    assert {*listed, "SNAKEFILE", "__version__"} == set(gpunfold.__all__)


def test_the_manual_has_an_entry_with_the_severity_of_each_code_and_no_other():
    page = (CHECKOUT / "docs" / "findings.md").read_text(encoding="utf-8")
    entries = re.findall(r"^### `(\w+)`\n\n\*(\w+)\.\*", page, re.M)
    assert len(entries) == page.count("\n### ")
    assert entries == [(code, kind.severity.title()) for code, kind in CODES.items()]


def test_the_phrases_that_identify_stored_texts_exist():
    paths = (path for path in PACKAGE.rglob("*.py") if path.name != "finding_codes.py")
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in paths)
    texts = " ".join(
        str(n.value) for t in trees for n in ast.walk(t) if isinstance(n, ast.Constant)
    )
    phrases = [part for kind in CODES.values() for part in kind.released_phrases.split("|") if part]
    assert len(phrases) > 60
    assert [phrase for phrase in phrases if phrase not in texts] == []


def test_the_source_gives_each_code_and_no_other():
    sources = (path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    given = set(re.findall(r'\bfinding\(\s*"(\w+)"', "".join(sources)))
    of_tests = {"closure", "own_sample_closure", "coverage", "own_covariance", "bottom_line"}
    assert given | of_tests | {"unclassified"} == set(CODES)


def test_the_files_and_names_in_the_architecture_page_exist():
    page = (CHECKOUT / "docs" / "architecture.md").read_text(encoding="utf-8")
    for name in re.findall(r"`(\w+/[\w/]*(?:\.py|\.html))`", page):
        assert (PACKAGE / name).exists() or (CHECKOUT / name).exists(), name
    placed = re.findall(r"`([\w.]+)`\s+(?:\(|in\s+)`(\w+/[\w/]+\.py)`", page)
    assert len(placed) > 15
    for name, file in placed:
        defined = rf"(def|class) {name.split('.')[-1]}\b|^{name}\b"
        assert re.search(defined, (PACKAGE / file).read_text(encoding="utf-8"), re.M), name
