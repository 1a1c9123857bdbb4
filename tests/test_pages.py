import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from pytest import approx
from support import BUDGET, MODELS, baseline, reference
from test_cli import awkward_model

import mdp_lp
from mdp_lp import plots


def test_the_policy_map_shows_table_8():
    table = next(own for own in reference("paper-tables.json") if own["table"] == 8)
    maintenance, produce = plots.policy(mdp_lp.solve(baseline(table["changes"]))).axes[:2]
    assert maintenance.images[0].get_array().tolist() == table["a"]
    assert produce.images[0].get_array().filled(0).tolist() == table["b"]
    assert (produce.get_xlabel(), produce.get_ylabel()) == ("machine condition (0 is new)", "stock")


def test_the_occupancy_map_shows_the_wear_of_the_first_batch():
    conditions = plots.occupancy(mdp_lp.solve(baseline())).axes[0].images[0].get_array()
    assert approx(np.array([[1, 0, 0], [0.7, 0.3, 0]])) == np.asarray(conditions)[:, :2].T


@pytest.mark.parametrize(
    "arguments",
    [
        ["plot", MODELS / "fleet.toml", "policy", "--machine", "old_press", "--period", 2, "--out"],
        ["plot", MODELS / "queue.toml", "values", "--out"],
        ["plot", BUDGET, "breakdown", "--out"],
        ["frontier", MODELS / "fleet.toml", "budget", "--tolerance", 1e-3, "--plot"],
        ["simulate", BUDGET, "--runs", 100, "--plot"],
        [
            "sweep",
            MODELS / "fleet.toml",
            "--vary",
            "constraints.budget.max=-1,2",
            "--vary",
            "horizon=2,3",
            "--jobs",
            1,
            "--plot",
        ],
    ],
    ids=lambda arguments: arguments[0],
)
def test_commands_draw_their_pictures(cli, tmp_path, arguments):
    cli(*arguments, "p.png")
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("example", ["hard-budget", "machine-repair", "fleet", "forest"])
def test_a_report_has_its_sections_in_order_and_needs_no_network(example):
    html = mdp_lp.report(mdp_lp.example(example))
    sections = ["Recommendation", "Policy", "Prices", "Risk", "Verification", "Formulation"]
    assert re.findall("<h2>(.*)</h2>", html) == sections
    assert "agrees with" in html
    assert all(link.startswith(("data:", "#")) for link in re.findall('(?:src|href)="(.*?)"', html))


def test_notebook_displays_escape_labels():
    html = mdp_lp.solve(awkward_model())._repr_html_() + awkward_model()._repr_html_()
    assert "<script>" not in html
    assert "&lt;script&gt;" in html


# Runs in the page's parent, as the report's own policy forbids scripts.
PROBE = """<iframe src="{name}" width="{width}" onload="
const page = this.contentDocument;
document.body.textContent = JSON.stringify({{
  broken: [...page.images].filter(image => !image.naturalWidth).length, images: page.images.length,
  scripts: page.scripts.length,
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  text: page.body.innerText.replace(/[<>&]/g, '_')}})"></iframe>"""


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
@pytest.mark.parametrize(
    ("model", "width", "said"),
    [
        (lambda: mdp_lp.load(BUDGET), 400, "at a rate of 1.83667 a unit"),
        (awkward_model, 1200, "_script_alert(1)_/script_"),
    ],
    ids=["budget", "awkward labels"],
)
def test_a_report_in_a_browser(tmp_path, model, width, said):
    mdp_lp.report(model(), tmp_path / "r.html")
    (tmp_path / "probe.html").write_text(PROBE.format(name="r.html", width=width), encoding="utf-8")
    flags = (
        "headless disable-gpu disable-quic no-first-run disable-background-networking "
        "disable-component-update disable-sync allow-file-access-from-files dump-dom"
    )
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        "chromium",
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={tmp_path / 'profile'}",
        (tmp_path / "probe.html").as_uri(),
    ]
    dom = subprocess.run(
        command, capture_output=True, encoding="utf-8", timeout=120, check=True
    ).stdout
    page = json.loads(re.search("<body>(.*)</body>", dom, re.DOTALL)[1])
    assert (page["broken"], page["scripts"], page["overflow"]) == (0, 0, 0)
    assert page["images"] >= 4
    assert said in page["text"]
