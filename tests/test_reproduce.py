"""dpdm reproduce: that its plan is the paper's, and how it treats the runs of earlier commands."""

import pytest
from batches import assert_refused, batch, csv_rows
from support import dpdm, summary

from dpdm_mpi.graphs.spec import GraphSpec
from dpdm_mpi.results.records import find_records
from dpdm_mpi.studies import paper

BESIDE = ["dpdm-edge", "central-lbfgs"]
# The paper's cases on 2 nodes, for a few iterations.
SHRUNK = """
import dataclasses
from dpdm_mpi.studies import paper

def shrunk(*args, whole=paper.cases):
    return [dataclasses.replace(case, graph="path", max_iter=4) for case in whole(*args)]

paper.NODES, paper.cases = 2, shrunk
"""
ROWS = "".join(f"{(-1) ** k} 1:{k % 7 / 7} 2:{k % 3 / 3} 3:{k % 2}\n" for k in range(40))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reproduce")
    (folder / "data").mkdir()
    (folder / "data" / "a9a.txt").write_text(ROWS)
    return folder


@pytest.fixture(scope="module")
def ran(folder):
    quick = "reproduce --quick --no-figures"
    return batch(
        2,
        folder,
        SHRUNK,
        whole=f"{quick} --out whole --data-sets a9a,w8a",
        again=f"{quick} --out whole --experiments logistic",
        drawn="reproduce --quick --out drawn --experiments inner-steps",
        first=f"{quick} --out seeds --experiments inner-steps",
        reseeded=f"{quick} --out seeds --experiments inner-steps --seed 1",
        redone=f"{quick} --out seeds --experiments inner-steps --seed 1 --overwrite",
        no_data=f"{quick} --out never --experiments logistic --data elsewhere",
        a_file=f"{quick} --out never --data data/a9a.txt",
        unknown=f"{quick} --out never --experiments figure-9",
    )


def labels(experiment):
    found = paper.cases(experiment, paper.Scale())
    return {case.name: [entry.label for entry in case.entries] for case in found}


def test_the_plan_covers_section_4():
    family = ["dpdm", "gdpdm(2)", "gdpdm(3)", "gdpdm(4)", "gdpdm+(4)"]
    assert labels("inner-steps") == {"cond 10": family + BESIDE}
    assert labels("conditioning") == {f"cond {10**k}": ["dpdm", "extra", "gt", *BESIDE] for k in range(1, 5)}
    family.remove("gdpdm(3)")
    sets = ("mushrooms", "ijcnn1", "w8a", "a9a")
    assert labels("logistic") == {name: [*family, "gt", "esom", "nt", *BESIDE] for name in sets}
    rivals = ["dpdm", "gdpdm+(4)", "dbfgs", "dr-lm-dfp", "d-lm-bfgs", *BESIDE]
    assert labels("quasi-newton") == {"ijcnn1": rivals, "a9a": rivals}


def test_the_densities_have_the_papers_graphs_and_steps():
    cases = paper.cases("density", paper.Scale())
    kappas = [GraphSpec(case.graph).build(paper.NODES).kappa for case in cases]
    assert kappas == pytest.approx([39.8, 9.8, 4.2, 2.5, 1.9, 1.0], rel=0.01)
    assert [case.entries[0].choice.build().beta for case in cases] == [0.1, 0.23, 0.42, 0.43, 0.46, 0.47]
    assert {(case.problem.dim, case.problem.cond) for case in cases} == {(50, 100)}


@pytest.mark.slow
def test_one_table_has_every_run_even_after_a_smaller_command(ran, folder):
    assert ran["whole"].code == ran["again"].code == 0
    out = folder / "whole" / "quick"
    rows = csv_rows(out / "results.csv")
    assert list(dict.fromkeys(row["experiment"] for row in rows)) == list(paper.EXPERIMENTS)
    assert len(rows) == len(list(out.rglob("summary.json")))
    assert f"{len(rows)}/{len(rows)} " in ran["whole"].out
    row = next(row for row in rows if (row["experiment"], row["label"]) == ("logistic", "gt"))
    assert [float(row[key]) for key in ("iterations", "rounds", "volume")] == [4, 8, 8 * 3]
    assert "### quasi-newton, a9a" in (out / "results.md").read_text("utf-8")


@pytest.mark.slow
def test_a_missing_data_set_is_left_out_with_its_address(ran):
    assert paper.data_address("w8a") in ran["whole"].err
    assert paper.data_address("a9a") not in ran["whole"].err


@pytest.mark.slow
def test_finished_runs_are_skipped(ran, folder):
    runs = list((folder / "whole" / "quick" / "logistic").rglob("summary.json"))
    assert ran["again"].out.count("skipped") == len(runs) == 9
    assert not any("--experiments" in summary(path.parent)["command"] for path in runs)


@pytest.mark.slow
def test_runs_of_other_settings_are_kept_apart(ran, folder):
    out = folder / "seeds" / "quick"
    assert "differs in seed" in ran["reseeded"].err and "skipped" not in ran["reseeded"].out
    for root, seed in ((out, 1), (out / ".superseded", 0)):
        seeds = [record.summary.settings.problem["seed"] for record in find_records([root], pytest.fail)]
        assert seeds == [seed] * 7


@pytest.mark.slow
def test_overwrite_redoes_finished_runs(ran, folder):
    assert "--overwrite" in summary(folder / "seeds/quick/inner-steps/cond-10/dpdm")["command"]


@pytest.mark.slow
def test_it_ends_with_the_figures(ran, folder):
    report = folder / "drawn" / "quick" / "report"
    assert ran["drawn"].code == 0 and "gdpdm+(4)" in (report / "index.html").read_text("utf-8")
    assert len(list(report.glob("*.png"))) == len(list(report.glob("*.pdf"))) == 2


@pytest.mark.slow
def test_bad_input(ran, folder):
    assert_refused(ran["no_data"], paper.data_address("a9a"))
    assert_refused(ran["a_file"], "is a file")
    assert_refused(ran["unknown"], "choose from inner-steps")
    assert not (folder / "never").exists()


def test_it_needs_the_papers_ten_nodes(tmp_path):
    done = dpdm(None, "reproduce", cwd=tmp_path)
    assert done.returncode == 2 and "mpiexec -n 10" in done.stderr
