"""Bringing a checkpoint of an older format up to date. Snapshots are plain dicts, lists and arrays here."""

from typing import Any

import numpy as np

Tree = dict[str, Any]
_RULE_1 = ("gauge", "move", "level", "best", "best_at", "falling", "next_check", "stall_from")
_RULE_NAMES_3 = {
    "gauge": "indicator",
    "level": "smoothed",
    "examine": "pause",
    "misses": "vain_pauses",
    "gain": "bound_ratio",
    "estimate_from": "next_bound",
    "stall_estimate": "stall_bound",
    "stall_from": "next_stall_test",
}
_DENSE_METRIC_NAMES_3 = {"factor": "R", "review_at": "probe_at", "planned": "correcting"}
_LIMITED_METRIC_NAMES_3 = {"review_at": "sketch_at", "stale": "changed"}


def upgrade(version: int, manifest: Tree, snapshot: Tree) -> None:
    """In place. A field that the snapshot then still lacks keeps the value that a fresh run starts with."""
    for step in _STEPS[version - 1 :]:
        step(manifest, snapshot)


def _from_version_1(manifest: Tree, snapshot: Tree) -> None:
    progress = snapshot["progress"]
    observed = progress.pop("outlook")
    rule = {name: value for name, value in observed.pop("judge").items() if name in _RULE_1}
    progress["accounts"]["earlier"] = {"seconds": progress["accounts"]["wall"]}  # Its set-up was not billed.
    progress["monitor"] = {"rule": rule, "observed": observed}
    snapshot |= {"scaled": False, "scaling": None}  # Every method worked in the problem's own variables.
    for kind in progress["accounts"]["rounds"].values():
        kind["bytes_sent"] = kind["messages"] * kind["message_bytes"]
        kind["path_bytes"] = kind["rounds"] * kind["message_bytes"]
    if manifest["identity"]["method"] == "dpdm-edge" and "pairs" in progress["state"]["metric"]:
        progress["state"]["metric"] = _sketches(progress["state"]["metric"])


def _sketches(metric: Tree) -> Tree:
    """dpdm-edge's BFGS matrices, as new ones that have just arrived: δ·I plus each yyᵀ/sᵀy."""
    parts = zip(metric["V"], metric["delta"], strict=True)
    return {
        "arriving": [[*(y for y in V[1::2] if y.any()), np.full(V.shape[1], delta)] for V, delta in parts]
    }


def _from_version_2(manifest: Tree, snapshot: Tree) -> None:
    progress = snapshot["progress"]
    rule = progress["monitor"]["rule"]
    progress["monitor"]["rule"] = {_RULE_NAMES_3.get(name, name): value for name, value in rule.items()}
    if manifest["identity"]["method"] in ("admm", "sonata"):
        del progress["state"]["solver"]["inverse"]  # The next local solve forms a Hessian in its place.
    if manifest["identity"]["method"] == "dpdm-edge":
        _regroup_edge_state(progress["state"])


def _regroup_edge_state(state: Tree) -> None:
    """dpdm-edge's state, with its points grouped as `edges`. One from version 1 has no outages or bounds."""
    del state["u"]  # It had another meaning. The next step computes it anew.
    x_bar, own_x_bar = state.pop("relaxed"), state.pop("mine", None)
    if own_x_bar is None:  # The links never fail.
        own_x_bar = np.tile(x_bar[0], (len(x_bar) - 1, 1))
    backlogs = state.pop("backlog", None) or [[] for _ in own_x_bar]
    state["edges"] = {"x": state.pop("seen"), "x_bar": x_bar, "own_x_bar": own_x_bar, "backlogs": backlogs}
    if old := state.pop("braces", None):
        state["penalties"] = {
            "diagonals": old["diagonals"],
            "last_ends": old["last"],
            "adapted_at": state["t"],
        }
    metric, names = state["metric"], _LIMITED_METRIC_NAMES_3
    if "H" in metric:
        names = _DENSE_METRIC_NAMES_3
        metric["queue"] = [(int(row[-2]), row[:-2], float(row[-1])) for row in metric["queue"]]
    derived = ("unfinished", "inverse", "core")
    state["metric"] = {names.get(name, name): value for name, value in metric.items() if name not in derived}


_STEPS = (_from_version_1, _from_version_2)
FORMAT_VERSION = len(_STEPS) + 1
