"""The checkpoints that the releases wrote go on, and their methods keep their iterates."""

import shutil
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from batches import batch
from released import V1, V2, assert_still_written, read_json, with_stored_method, working_copy
from support import history, summary

# These methods solve a local problem inexactly, so their iterates depend on the solver that does it.
INEXACT_LOCAL_STEP = ("dpdm-edge", "admm", "sonata")


@dataclass
class Run:
    stored: Path  # The folder with the release's checkpoint.
    method: str
    flags: str
    ranks: int
    later: int  # An iteration after the checkpoint's.
    x_later: list[float]  # Where the release was then.
    iterations_to_converge: int | None  # The release's, where they were recorded.


def stored_runs(version):
    for name, entry in read_json(version / "runs.json").items():
        (key,) = (key for key in entry if key.startswith("x_after_"))
        yield Run(
            stored=version / name,
            method=summary(version / name)["method"],
            flags=entry["flags"],
            ranks=entry.get("ranks", 2),
            later=int(key.removeprefix("x_after_")),
            x_later=entry[key],
            iterations_to_converge=entry.get("iterations_to_1e-6"),
        )


RUNS = [*stored_runs(V1), *stored_runs(V2)]


def for_each(runs):
    return pytest.mark.parametrize("run", runs, ids=lambda run: f"{run.stored.parent.name}/{run.stored.name}")


def released_steps(run):
    """The DPDM family now derives its steps from other curvature, so a fresh run is given the release's."""
    if run.method not in ("dpdm", "gdpdm", "gdpdm+"):
        return ""
    settings = read_json(next(run.stored.glob("checkpoints/*/manifest.json")))["method_settings"]
    names = ("alpha", "beta", "omega_min", "rescale")
    return " ".join(f"--{name.replace('_', '-')} {settings[name]}" for name in names)


def commands_for(run):
    """A run is resumed with the very flags that started it, so `auto` must keep to the stored method."""
    to_later = f"--tol 0 --max-iter {run.later}"
    commands = {
        "resumed": f"{run.flags} {to_later} --resume",
        "fresh": f"{with_stored_method(run.flags, run.stored)} {released_steps(run)} {to_later}",
    }
    if run.method != "dbfgs":  # D-BFGS converges only to a neighbourhood of the solution.
        commands["converged"] = f"{run.flags} --tol 1e-6 --resume"
    if run.method in INEXACT_LOCAL_STEP:
        commands["fresh-converged"] = f"{with_stored_method(run.flags, run.stored)} --tol 1e-6"
    return commands


@pytest.fixture(scope="module")
def folder_of(tmp_path_factory):
    """A function that gives the folder which one of a run's commands has left, having exited with 0."""

    @cache
    def launch(version, ranks):
        copy = working_copy(version, tmp_path_factory)
        commands = {}
        for run in RUNS:
            if (run.stored.parent, run.ranks) != (version, ranks):
                continue
            for kind, command in commands_for(run).items():
                out = f"{kind}/{run.stored.name}"
                commands[out] = f"{command} --out {out}"
                if "--resume" in command:
                    shutil.copytree(run.stored, copy / out)
        with pytest.MonkeyPatch.context() as patch:
            # The releases stored a hash of the bits of a user's gradient, which depend on the BLAS kernel.
            patch.setenv("OPENBLAS_CORETYPE", "Haswell")
            return copy, batch(ranks, copy, **commands)

    def folder_of(run, kind):
        copy, outcomes = launch(run.stored.parent, run.ranks)
        out = f"{kind}/{run.stored.name}"
        assert outcomes[out].code == 0, outcomes[out]
        return copy / out

    return folder_of


def solution(folder):
    return np.load(folder / "solution.npy")


@for_each(RUNS)
def test_a_checkpoint_goes_on_as_the_release_would_have(folder_of, run):
    resumed = folder_of(run, "resumed")
    assert summary(resumed)["method"] == run.method
    assert summary(resumed)["resumed_from"] == summary(run.stored)["iterations"]
    assert [int(row["iteration"]) for row in history(resumed)] == list(range(run.later + 1))
    if run.method not in INEXACT_LOCAL_STEP:
        np.testing.assert_allclose(solution(resumed), run.x_later, rtol=1e-7)
        return
    # Had the run begun again, these few steps would not even reach the stored point, which took more.
    goals = [solution(folder_of(run, "converged"))]
    if run.stored.parent != V1:  # dpdm-edge was redesigned after the first release.
        goals.append(run.x_later)
    for goal in goals:
        assert np.linalg.norm(solution(resumed) - goal) < 0.7 * np.linalg.norm(solution(run.stored) - goal)


@for_each([run for run in RUNS if "converged" in commands_for(run)])
def test_a_checkpoint_goes_on_to_convergence(folder_of, run):
    found = summary(folder_of(run, "converged"))
    assert (found["status"], found["method"]) == ("converged", run.method)
    assert found["resumed_from"] == summary(run.stored)["iterations"]
    if run.iterations_to_converge:
        # The error is gathered in batches, so a run may go a few iterations past the tolerance.
        assert found["iterations"] <= 1.15 * run.iterations_to_converge + 4


@for_each([run for run in RUNS if run.method in INEXACT_LOCAL_STEP])
def test_a_checkpoint_leads_to_the_answer_of_a_fresh_run(folder_of, run):
    resumed, fresh = solution(folder_of(run, "converged")), solution(folder_of(run, "fresh-converged"))
    # Each is within 100 times the tolerance of the minimiser.
    assert np.linalg.norm(resumed - fresh) <= 200 * 1e-6 * (np.linalg.norm(fresh) + 1)


# How raw units are rescaled is no part of a published method, so a fresh run may do that differently.
@for_each([run for run in RUNS if run.method not in INEXACT_LOCAL_STEP and "raw.svm" not in run.flags])
def test_a_fresh_run_has_the_released_iterates(folder_of, run):
    np.testing.assert_allclose(solution(folder_of(run, "fresh")), run.x_later, rtol=1e-7)


@for_each(RUNS)
def test_every_file_summary_key_and_column_is_still_written(folder_of, run):
    assert_still_written(run.stored, folder_of(run, "fresh"))
