"""dpdm report: the figures' content, the page, and folders in a poor state."""

import json
import re
import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest
from batches import batch, csv_rows
from support import history, python, summary

import dpdm_mpi
from dpdm_mpi.cli.main import main
from dpdm_mpi.reporting import plots
from dpdm_mpi.reporting.framing import Framing
from dpdm_mpi.reporting.grouping import groups_of, sweeps_of
from dpdm_mpi.reporting.latex import escaped, latex
from dpdm_mpi.reporting.naming import relabelled
from dpdm_mpi.reporting.series import series
from dpdm_mpi.reporting.tables import Table
from dpdm_mpi.results.records import TIME_PARTS, find_records
from dpdm_mpi.studies.costs import Costs, timings_of
from dpdm_mpi.studies.tables import read_comparison, write_comparison

SMALL = "--dim 6 --tol 1e-6"
LABEL = "<b>$x^&"
QUICKLY = ["--panels", "iterations", "--dpi", "40"]
WITHOUT_MPI = "import sys; sys.modules['mpi4py'] = None; from dpdm_mpi.cli.main import main; sys.exit(main())"


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    results = batch(
        2,
        folder,
        easy=f"compare {SMALL} --cond 3 --out easy --methods gt 'gt:alpha=99:label={LABEL}' central-lbfgs",
        hard=f"{SMALL} --cond 9 --out hard --method gt",
        blind=f"{SMALL} --cond 3 --out blind --method nids --reference none",
        idle=f"{SMALL} --out idle --method gt --max-iter 0",
        seeds=f"compare {SMALL} --cond 3 --out seeds --methods nids,dpdm-edge --seeds 3",
        repeated=f"{SMALL} --cond 3 --out repeated --method nids --repeat 3",
        variants=f"compare {SMALL} --cond 4 --out variants --methods gt:alpha=0.02 gt --max-iter 5",
    )
    assert [result.code for result in results.values()] == [0, 0, 0, 3, 0, 0, 0]
    return folder


def groups(*folders):
    return groups_of(find_records(folders, pytest.fail))


def test_figures_and_a_self_contained_page_without_mpi(runs, tmp_path):
    easy = shutil.copytree(runs / "easy", tmp_path / "easy")
    table = json.loads((easy / "comparison.json").read_text())
    table["rows"].append({"label": "greedy", "status": "refused", "message": "needs <much> memory"})
    (easy / "comparison.json").write_text(json.dumps(table))
    done = python(None, "-c", WITHOUT_MPI, "report", easy, "--title", "<script>", "--dpi", 50)
    assert (done.returncode, done.stderr) == (0, "")
    for kind, start in (("png", b"\x89PNG"), ("pdf", b"%PDF")):
        assert [path.read_bytes()[:4] for path in (easy / "report").glob(f"*.{kind}")] == [start] * 2
    page = (easy / "report" / "index.html").read_text("utf-8")
    assert not re.search("<script|<b>|<much>", page)
    assert "&lt;b&gt;$x^&amp;" in page and "greedy: needs &lt;much&gt; memory" in page
    assert re.findall(r'(?:src|href)="([^,"]*)', page) == ["data:image/png;base64"] * 2


def test_curves_show_the_history_up_to_the_tolerance(runs):
    (group,) = groups(runs / "easy")
    score = group.curves[0].costs
    rows = history(runs / "easy" / "gt")[: score.iterations + 1]
    *errors, tradeoff = plots.convergence(group, Framing()).axes
    columns = (("iteration", 1), ("vector_rounds", 1), ("bytes_sent", 16), ("gradients", 1), ("seconds", 1))
    for axes, (column, unit) in zip(errors, columns, strict=True):
        expected = [(float(row[column]) / unit, float(row["relative_error"])) for row in rows]
        np.testing.assert_array_equal(axes.lines[0].get_xydata(), expected)
        assert axes.get_ylim()[1] < 1e6  # The run that diverges does not flatten the rest.
    assert [len(axes.lines) for axes in errors] == [3, 3, 2, 3, 3]  # central-lbfgs has no volume.
    assert tradeoff.lines[0].get_xydata().tolist() == [[score.volume, score.seconds]]


def test_linear_convergence_is_straight_unless_a_log_scale_is_asked_for(runs):
    (group,) = groups(runs / "easy")
    slow = group.curves[0]
    quick = replace(slow, record=replace(slow.record, history=slow.record.history[:2]))
    group = replace(group, curves=[slow, quick])
    for asked, scale in (({}, "linear"), ({"x_scale": "auto"}, "log")):
        (axes,) = plots.convergence(group, Framing(["iterations"], **asked)).axes
        assert (axes.get_xscale(), axes.get_yscale()) == (scale, "log")


def test_seeds_are_drawn_as_a_median_within_a_band(runs):
    (group,) = groups(runs / "seeds")
    assert "seeds 0 to 2" in group.title
    assert [curve.costs.rounds for curve in group.curves] == [
        r.rounds for r in read_comparison(runs / "seeds")
    ]
    tenth = sorted(float(history(runs / f"seeds/nids-seed-{k}")[10]["relative_error"]) for k in range(3))
    x, median, (_, low, high) = series(group.curves[0], "iterations")
    assert [low[10], median[10], high[10]] == pytest.approx(tenth)
    assert x[-1] == group.curves[0].costs.iterations and median[-1] <= 1e-6 < median[-2]
    (axes,) = plots.convergence(group, Framing(["volume"])).axes
    assert (len(axes.lines), len(axes.collections)) == (2, 2)


def test_repeats_give_a_band_for_seconds_only(runs):
    (curve,) = groups(runs / "repeated")[0].curves
    _, median, longest = sorted(timings_of(curve.record))
    x, _, (band_x, low, high) = series(curve, "seconds")
    assert (x[-1], band_x[-1], curve.costs.seconds) == pytest.approx((median, longest, median))
    assert (low < high).any() and series(curve, "rounds").band is None


def line_colors(group):
    (legend,) = plots.convergence(group, Framing(["iterations"])).legends
    return {t.get_text(): line.get_color() for t, line in zip(legend.texts, legend.get_lines(), strict=True)}


def test_a_method_keeps_its_colour_whatever_its_company_label_or_place(runs):
    alone = line_colors(groups(runs / "hard")[0])["gt"]
    found = groups(runs / "variants", runs / "easy")
    before = line_colors(found[0])
    assert before["gt"] == alone != before["gt:alpha=0.02"]
    variants, easy = relabelled(found, ["gt=Tracking", "gt:alpha=0.02=α=0.02, slow"], ["Tracking"])
    assert list(line_colors(variants).items()) == [
        ("Tracking", alone),
        ("α=0.02, slow", before["gt:alpha=0.02"]),
    ]
    assert line_colors(easy)["Tracking"] == alone
    on_two_graphs = replace(easy, curves=[easy.curves[0], replace(easy.curves[0], graph="other")])
    first, second = plots.convergence(on_two_graphs, Framing(["iterations"])).axes[0].lines
    assert first.get_color() == second.get_color() == alone and first.get_marker() != second.get_marker()


def test_keywords_set_the_labels_order_and_columns_of_the_page_and_of_latex(runs, tmp_path):
    asked = {"labels": {"gt": "GT_1 50%"}, "order": ["central-lbfgs"], "columns": ["iterations"]}
    page = dpdm_mpi.report(runs / "easy", out=tmp_path, panels="iterations", dpi=30, **asked).read_text(
        "utf-8"
    )
    assert re.findall('<tr><td class="text">(.*?)<', page) == [
        "central-lbfgs",
        "GT_1 50%",
        "&lt;b&gt;$x^&amp;",
    ]
    (table,) = tmp_path.glob("*-costs.tex")
    iterations = read_comparison(runs / "easy")[0].iterations
    assert rf"GT\_1 50\% & ${iterations}$ \\" in table.read_text("utf-8").splitlines()


def test_latex_prints_text_as_it_is_and_numbers_as_mathematics():
    assert escaped("a_b&c#$%{}") == r"a\_b\&c\#\$\%\{\}"
    assert escaped("\\~^<") == r"\textbackslash{}\textasciitilde{}\textasciicircum{}\textless{}"
    assert escaped("--κ\nx") == r"-{}-$\kappa$ x"
    rows = [["[1e-3]", "-1.5e-07"], ["*", "1,024 (3 to 4)"], ["c", "-"]]
    lines = latex(Table("costs", "two\nlines", ["name", "value"], rows)).splitlines()
    assert lines[0] == "% two lines" and r"\begin{tabular}{lr}" in lines
    assert lines[-5:-2] == [
        r"{}[1e-3] & $-1.5 \times 10^{-7}$ \\",
        r"{}* & $1{,}024$ ($3$ to $4$) \\",
        r"c & -- \\",
    ]


def test_axes_and_size_are_as_asked(runs):
    (group,) = groups(runs / "easy")
    asked = {"x_scale": "log", "x_range": ["rounds=5,20000"], "y_range": "1e-3,1", "size": "3.5x2.5"}
    figure = plots.convergence(group, Framing(["rounds"], **asked))
    (axes,) = figure.axes
    assert (axes.get_xscale(), axes.get_xlim(), axes.get_ylim()) == ("log", (5, 20000), (1e-3, 1))
    assert figure.get_size_inches().tolist() == [3.5, 2.5]
    assert axes.lines[0].get_xdata()[-1] == group.curves[0].costs.rounds
    assert [axes.xaxis.get_major_formatter()(value) for value in (5000, 10000)] == ["5k", "10k"]
    with pytest.raises(ValueError, match="x_range cannot start at 0"):
        Framing(x_scale="log", x_range={"volume": (0, 1)})


def test_each_panel_can_have_its_range(runs, tmp_path, monkeypatch):
    asked, draw = [], plots.convergence
    monkeypatch.setattr(plots, "convergence", lambda *a, **k: asked.append(a[1].x_range) or draw(*a, **k))
    ranges = ["--x-range", "rounds=0,50", "--x-range", "volume=1,9"]
    assert main(["report", *ranges, str(runs / "easy"), "--out", str(tmp_path), "--dpi", "30"]) == 0
    assert asked[0] == {"rounds": (0, 50), "volume": (1, 9)}


def test_unequal_links_are_drawn(runs, tmp_path):
    (tmp_path / "links").write_text("0 1 20ms 10Mbit")
    flags = ["--links", str(tmp_path / "links"), "--out", str(tmp_path), *QUICKLY]
    assert main(["report", str(runs / "hard"), *flags]) == 0
    assert (
        len(list(tmp_path.glob("*-links.p*"))) == 2
        and "critical path" in (tmp_path / "index.html").read_text()
    )


def test_a_table_holds_no_formula_and_says_what_it_knows_of_a_run(tmp_path):
    write_comparison(tmp_path, [Costs("=1+1", "max_iter", "", "pdqn", reason="stalled")], {})
    (row,) = csv_rows(tmp_path / "comparison.csv")
    assert [row[key] for key in ("label", "outcome", "reconstructed")] == ["'=1+1", "stalled", "True"]
    assert read_comparison(tmp_path)[0].label == "=1+1"


def test_the_breakdown_shows_each_part_of_the_time(runs):
    whole, ranked = plots.breakdown(groups(runs / "hard")[0]).axes
    stored = summary(runs / "hard")
    widths = [bar.get_width() for bar in whole.patches]
    assert widths == pytest.approx([stored["seconds"][part] for part in TIME_PARTS])
    seconds = [rank["seconds"] for rank in stored["ranks"]]
    shares = [100 * rank["compute"] / sum(rank[part] for part in TIME_PARTS) for rank in seconds]
    assert ranked.patches[-1].get_data().values == pytest.approx(shares)


def test_only_runs_of_one_problem_share_a_plot(runs):
    found = groups(runs / "easy", runs / "hard", runs / "blind", runs / "easy" / "gt")
    assert [len(group.curves) for group in found] == [3, 1, 1]
    assert "consensus" in plots.convergence(found[2], Framing(["iterations"])).axes[0].get_ylabel()
    (sweep,) = sweeps_of(found)
    expected = [[3, found[0].curves[0].costs.iterations], [9, found[1].curves[0].costs.iterations]]
    assert plots.sweep(sweep).axes[0].lines[0].get_xydata().tolist() == expected


def test_killed_runs_are_drawn_and_damaged_ones_named(runs, tmp_path, capsys):
    killed, garbled, partial = (shutil.copytree(runs / "hard", tmp_path / name) for name in "abc")
    shutil.copytree(runs / "idle", tmp_path / "idle")
    (killed / "summary.json").unlink()
    (killed / "history.csv").write_bytes((killed / "history.csv").read_bytes()[:-9])
    (garbled / "summary.json").write_text("{")
    (partial / "summary.json").write_text(json.dumps(summary(partial) | {"ranks": [{}]}))
    assert main(["report", str(tmp_path), *QUICKLY]) == 0
    warnings = capsys.readouterr().err.splitlines()
    assert len(warnings) == 2 and str(garbled) in warnings[0] and str(partial) in warnings[1]
    assert ">unfinished</td>" in (tmp_path / "report" / "index.html").read_text("utf-8")


def test_it_replaces_only_its_own_page_and_says_so(runs, tmp_path, capsys):
    command = ["report", str(runs / "hard"), "--out", str(tmp_path), *QUICKLY]
    (tmp_path / "index.html").write_text("mine")
    assert main(command) == 2 and (tmp_path / "index.html").read_text() == "mine"
    (tmp_path / "index.html").unlink()
    assert main(command) == 0 and "replacing" not in capsys.readouterr().out
    assert main(command) == 0 and "replacing" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("absent", "does not exist"),
        ("hard/history.csv", "not a folder"),
        ("empty", "found no run"),
        ("hard --out hard/history.csv", "not a folder"),
        ("hard --dpi 99999", "at most"),
        ("hard --labels nids=NIDS", "the names in this report are 'gt'"),
        ("hard --labels gt=", "takes NAME=LABEL"),
        ("easy --labels gt=central-lbfgs", "two entries of one figure"),
        ("hard --order gt,nids", "--order names 'nids'"),
        ("hard --columns speed", "some of status, iterations"),
    ],
)
def test_bad_input(runs, flags, words, monkeypatch, capsys):
    monkeypatch.chdir(runs)
    (runs / "empty").mkdir(exist_ok=True)
    assert main(["report", *flags.split()]) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert words in message


def test_it_says_how_to_install_matplotlib(runs, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main(["report", str(runs / "hard")]) == 2
    assert "pip install" in capsys.readouterr().err
