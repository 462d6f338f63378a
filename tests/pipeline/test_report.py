from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from browser import inspect_page
from running import command, read_json, write_config, write_matrix, write_table

ODD = "=<script>alert(1)</script> \"q\" 'r' $(touch made) `touch made` $\\nonsense{$ {x}"
SECTIONS = [
    "Result",
    "Inputs",
    "Scan",
    "Correlations",
    "Uncertainty",
    "Refolding",
    "Coverage",
    "Method",
    "Provenance",
]


def test_odd_names_stay_text_everywhere_and_the_page_fits_any_screen(here):
    file = write_table("$(touch made) 'a' {b}.csv", [400, 300, 200, 100])
    migration = 80 * np.eye(4) + 10 * np.eye(4, k=1)
    analysis = {
        "inputs": {
            "data": file,
            "migration": write_matrix("migration.csv", migration),
            "mc_truth": write_table("truth.csv", [100] * 4),
            "backgrounds": {f"{ODD} b": {"source": file, "scale": 0.1, "uncertainty": 0.1}},
        },
        "method": "linear_gp",
        "predict": {"bins": 8, "range": [0, 4]},
        "treatment": "marginalise",
        "systematics": {ODD: {"up": {"migration": {"scale": 1.05}}}},
        "compare": [{"name": "svd", "k": 9}],
        "validation": {"toys": 10, "truths": {ODD: file}},
        "publish": {
            "quantity": "normalised",
            "name": ODD,
            "axes": {"name": ODD},
            "theory": {ODD: file},
        },
        "plot": {"title": ODD, "experiment": ODD},
    }
    write_config(a=analysis)
    command("run", "config.yaml")
    assert not list(here.rglob("made"))
    assert f"'{ODD}" in pd.read_csv("results/a/uncertainties.csv")
    summary = read_json("results/a/summary.json")
    assert summary["nuisances"][ODD] == pytest.approx(
        {"pull": 0, "constraint": 1, "data_constraint": 1, "constrained_by": "nothing"}, abs=1e-6
    )
    assert summary["theory"][ODD]["ndf"] == 3
    predicted, unfolded = (
        pd.read_csv(f"results/a/{name}.csv").value for name in ("predicted", "unfolded")
    )
    assert predicted.sum() == pytest.approx(unfolded.sum())

    command("run", "config.yaml", "--report", "snakemake.html")
    assert "The response matrix" in Path("snakemake.html").read_text(encoding="utf-8")

    for width in (1280, 360):
        page = inspect_page("results/report.html", width)
        assert page["overflow"] <= 0
        assert ODD in page["text"]
        assert "only 4 singular values" in page["text"]
        assert not {"script", "link", "iframe"} & set(page["tags"])
        assert [heading.split()[0] for heading in page["headings"]] == SECTIONS
        assert len(page["images"]) >= 12
        assert all(scheme == "data:" and pixels > 500 for scheme, pixels in page["images"])
