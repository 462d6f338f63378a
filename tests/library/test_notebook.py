"""Results as a notebook shows them."""

import analyses
import hist
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from problems import simple_case

import gpunfold
from gpunfold import InputError, Problem, Systematic, unfold

matplotlib.use("agg")
CASE = simple_case()
AXIS = hist.axis.Variable(CASE.edges, name="pt", label="<pT> [GeV]")


@pytest.fixture(autouse=True)
def closing_figures():
    yield
    pyplot.close("all")


def labelled_result(sources=1, **options):
    systematics = {f"s_{n}": Systematic(normalisation=0.01 + n / 1000) for n in range(sources)}
    problem = Problem(
        CASE.response, AXIS, CASE.reference, reco_edges=CASE.reco_edges, systematics=systematics
    )
    return unfold(problem, CASE.data + 0.5, **options)


def test_a_result_prints_as_a_table_with_its_warnings():
    result = labelled_result(method="maximum_likelihood")
    lines = repr(result).splitlines()
    assert "maximum_likelihood" in lines[0]
    assert "<pT> [GeV]" in lines[1]
    for line, value, error in zip(lines[2:], result.values, result.errors, strict=False):
        assert float(line.split("±")[0].split()[-1]) == pytest.approx(value, abs=0.05 * error)
    assert lines[-1] == f"warning: {result.warnings[-1]} [assumed_counts]"
    page = result._repr_html_()
    assert "&lt;pT&gt;" in page
    assert "not whole numbers" in page
    assert (
        len(
            repr(unfold(Problem(np.eye(99), range(100)), [9] * 99, method="iterative")).splitlines()
        )
        < 50
    )


def test_labels_and_the_breakdown_survive_conversion():
    result = labelled_result()
    for spectrum in (
        result,
        result.density().merged(CASE.edges[::2]),
        gpunfold.Joint({"a": result}).sum("a", "a"),
    ):
        assert (spectrum.to_hist().axes[0].name, spectrum.to_hist().axes[0].label) == (
            "pt",
            "<pT> [GeV]",
        )
    flat = unfold(
        Problem(np.eye(4), [[0, 1, 2]] * 2, labels=["a", "b"]), [9] * 4, method="iterative"
    )
    assert flat.projected(1).to_hist().axes[0].label == "b"
    table = result.to_pandas(breakdown=True)
    assert (table[list(result.sources)] ** 2).sum(axis=1).to_numpy() == pytest.approx(
        result.errors**2
    )
    with pytest.raises(InputError, match="Nearest: svd"):
        labelled_result(method="sdv")


def test_the_result_is_drawn_on_given_axes_with_both_uncertainties():
    result = labelled_result().density()
    figure, (axes, other) = pyplot.subplots(1, 2)
    assert result.plot(ax=axes, predictions={"model": 1.1 * result.values}) is figure
    assert len(figure.axes) == 3
    assert not other.has_data()
    (points,), (band, model) = axes.containers, axes.patches
    widths, bars = (np.array(own.get_segments()) for own in points.lines[2])
    assert widths[:, :, 0] == pytest.approx(np.hstack([result.low, result.high]))
    assert np.ptp(bars[:, :, 1], axis=1) / 2 == pytest.approx(
        result.uncertainties["data_statistics"], rel=0.01
    )
    assert (band.get_data().baseline, band.get_data().values) == (
        pytest.approx(result.lower),
        pytest.approx(result.upper),
    )
    assert model.get_data().values == pytest.approx(1.1 * result.values)
    assert len(axes.get_legend().get_texts()) == 3
    assert figure.axes[-1].get_xlabel() == "<pT> [GeV]"


def test_the_lines_of_the_breakdown_add_up_to_the_total():
    (axes,) = labelled_result(30).plot("uncertainties", names={"s_29": "Largest"}).axes
    total, *parts = (line.get_data().values for line in axes.patches)
    assert np.sqrt(np.square(parts).sum(axis=0)) == pytest.approx(total)
    labels = [text.get_text() for text in axes.get_legend().get_texts()]
    assert "Largest" in labels
    assert labels[-1].startswith("Other (2")


def test_every_figure_works_from_memory():
    result = labelled_result(2)
    joint = unfold(analyses.problem(3000), analyses.drawn(np.random.default_rng(0), 3000))
    checks = gpunfold.validate(CASE.problem, CASE.data, toys=5, closure=(CASE.truth, CASE.data))
    shown = {
        result: "result uncertainties correlation data response efficiency scan resolution "
        "refolding",
        joint: "ranking efficiency response refolding",
        checks: "coverage truths closure",
        CASE.problem: "response efficiency",
    }
    for owner, kinds in shown.items():
        for kind in kinds.split():
            figure = owner.plot(kind, title="$x$", math=True)
            figure.canvas.draw()
            assert all(axes.has_data() for axes in figure.axes), kind
            pyplot.close(figure)
    assert len(joint.plot("channel ee").axes) == 4
    assert "closure" in checks._repr_html_()
    for options, words in (
        ({"kind": "pull"}, "no figure"),
        ({"titel": ""}, "titel.*title"),
        ({"title": r"$\pT$", "math": True}, "unknown"),
    ):
        with pytest.raises(InputError, match=words):
            result.plot(**options)


def test_slices_are_named_by_their_ranges_and_each_has_a_ratio():
    edges = [[0, 0.5, 2.5], [10, 20, 40, 80]]
    data = [9000, 900, 30, 8000, 700, 300]
    result = unfold(Problem(np.eye(6), edges, data, labels=["m [TeV]", "pT"]), data)
    panels = result.plot().axes
    assert [axes.get_title("right") for axes in panels] == [
        "0 ≤ m < 0.5 TeV",
        "0.5 ≤ m < 2.5 TeV",
        "",
        "",
    ]
    assert [axes.get_yscale() for axes in panels] == ["log", "log", "linear", "linear"]
    for kind in ("uncertainties", "correlation"):
        ticks = result.plot(kind).axes[0].get_xticklabels()
        assert [tick.get_text() for tick in ticks] == ["0–0.5", "0.5–2.5"]
