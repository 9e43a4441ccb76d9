"""The flags, exit codes and signatures of the releases. Their objects are tested under tests/mpi."""

import importlib
import inspect
import re
from operator import attrgetter

import pytest
from batches import batch
from released import V1, V2, read_json
from support import ROOT, summary

import dpdm_mpi
import dpdm_mpi.estimators
from dpdm_mpi.cli import main

FLAGS = {command: flags.split() for command, flags in read_json(V2 / "flags.json").items()}
SIGNATURES = read_json(V2 / "signatures.json")
REQUIRED_ARGUMENTS = {"predict": ["run", "--data", "rows.csv", "--out", "predicted.csv"]}


def is_accepted(command, flag):
    """Whether the parser takes this flag: with a value if it ends in "=", and otherwise without one."""
    words = [flag.removesuffix("="), "1"] if flag.endswith("=") else [flag]
    module = importlib.import_module(f"dpdm_mpi.cli.{command}")
    try:
        main._parse(command, module, REQUIRED_ARGUMENTS.get(command, []) + words)
    except SystemExit as stop:  # --help and --version
        return stop.code == 0
    except dpdm_mpi.InputError as error:
        return f"{words[0]}: invalid" in str(error)  # The flag is known, and 1 is not among its values.
    return True


@pytest.mark.parametrize("command", FLAGS)
def test_every_flag_is_still_accepted(command):
    first_release = read_json(V1 / "flags.json").get(command, "").split()
    assert set(first_release) <= {flag.removesuffix("=") for flag in FLAGS[command]}
    assert [flag for flag in FLAGS[command] if not is_accepted(command, flag)] == []
    assert not is_accepted(command, "--no-such-flag")


def test_exit_codes_and_their_statuses_hold(tmp_path):
    """tests/test_faults.py has exit code 1, which ends the whole job."""
    small = "--dim 6 --cond 10"
    solves = {
        "converged": (small, 0, "converged", "tolerance"),
        "as-asked": (f"{small} --tol 0 --max-iter 2", 0, "max_iter", "iterations"),
        "cut-short": (f"{small} --max-iter 1", 3, "max_iter", "iterations"),
        "diverged": (f"{small} --method gt --alpha 50", 3, "diverged", "diverged"),
        "out-of-time": (f"{small} --method gt --max-seconds 1ms", 75, "interrupted", "time"),
    }
    others = {
        "--dim 0": 2,
        f"compare {small} --methods gt:alpha=50": 0,
        f"compare {small} --methods no-such-method": 2,
        f"choose {small} --methods gt --max-iter 1": 3,
        f"tune {small} --method gt --max-iter 1 --budget 2": 3,
        "doctor": 0,
        "topology --topology ring -n 4": 0,
    }
    commands = {name: f"{case[0]} --out {name}" for name, case in solves.items()}
    outcomes = batch(2, tmp_path, **commands, **{command: command for command in others})
    for name, (_, *expected) in solves.items():
        found = summary(tmp_path / name)
        assert [outcomes[name].code, found["status"], found["reason"]] == expected
    assert {command: outcomes[command].code for command in others} == others
    assert main.main(["predict", str(tmp_path / "converged"), "--data", "rows.csv", "--out", "new.csv"]) == 2


def test_the_public_names_are_still_there():
    names = {"AUTO", "Method"} | {name for name in SIGNATURES if "." not in name}
    assert names <= set(dpdm_mpi.__all__) and all(hasattr(dpdm_mpi, name) for name in names)
    estimators = {name.removeprefix("estimators.") for name in SIGNATURES if "." in name}
    assert estimators <= set(dpdm_mpi.estimators.__all__)
    assert issubclass(dpdm_mpi.InputError, ValueError) and isinstance(dpdm_mpi.__version__, str)


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_released_call_binds_to_the_same_arguments_and_defaults(name):
    released = SIGNATURES[name]
    signature = inspect.signature(attrgetter(name)(dpdm_mpi))
    keywords = {argument: argument for argument in released["keywords"]}
    everything = {argument: argument for argument in released["positional"]} | keywords
    assert signature.bind(*released["positional"], **keywords).arguments == everything
    assert signature.bind(**everything).arguments == everything
    defaults = {argument: signature.parameters[argument].default for argument in released["defaults"]}
    assert defaults == released["defaults"]


def test_a_guarantee_keeps_its_attributes():
    found = dpdm_mpi.guarantee(mu=1, L=10, psi_min=0.1, psi_max=1, alpha=2.8, topology="paper-d036", nodes=10)
    assert (found.beta, found.gamma, found.decrease) == pytest.approx((0.0376, 1.53e-5, 2.21e-7), rel=0.01)
    assert found.gamma < found.gamma_max and found.rate == 1 - found.decrease
    assert found.iterations(1e-20) == pytest.approx(2.1e8, rel=0.02)


def test_the_wheel_lists_every_package():
    listed = re.findall(r'^    "(dpdm_mpi[\w.]*)",$', (ROOT / "pyproject.toml").read_text(), re.M)
    folders = {file.parent.relative_to(ROOT) for file in (ROOT / "dpdm_mpi").rglob("*.py")}
    assert {".".join(folder.parts) for folder in folders} == set(listed) - {"dpdm_mpi.topologies"}
