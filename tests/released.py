"""What the releases stored. Never regenerate these fixtures: migrate the code.

tests/fixtures/v1 was written by release 0.1.0, and v2 by 0.2.0. Only the host's name was replaced.

runs.json        For each folder with a checkpoint: the flags that started it, its ranks (2 unless given),
                 the release's mean iterate after K iterations as `x_after_K`, and its `iterations_to_1e-6`.
models.json      For each finished fit in models/: its flags, and what the release predicted for each file.
studies.json     The command that wrote each of the other folders.
flags.json       The flags of each subcommand. In v2, a flag that takes a value ends in "=".
signatures.json  The arguments and defaults of the public functions and classes.
"""

import json
import shutil

from support import ROOT

V1 = ROOT / "tests/fixtures/v1"
V2 = ROOT / "tests/fixtures/v2"


def read_json(path):
    return json.loads(path.read_text("utf-8"))


def working_copy(stored, tmp_path_factory):
    return shutil.copytree(stored, tmp_path_factory.mktemp("released") / stored.name)


def key_paths(value, prefix=""):
    """Every key of a JSON value, with the keys above it."""
    found = set()
    if isinstance(value, list):
        for item in value:
            found |= key_paths(item, prefix)
    elif isinstance(value, dict):
        for key, item in value.items():
            found |= {prefix + key} | key_paths(item, f"{prefix}{key}.")
    return found


def csv_header(path):
    return path.read_text("utf-8").partition("\n")[0].split(",")


def assert_still_written(old, new):
    """The new folder has every file of the old one, with every JSON key, and each CSV column in its place."""
    files = [path.relative_to(old) for path in old.rglob("*") if path.is_file()]
    assert files
    for name in files:
        if "checkpoints" in name.parts:  # Their format may change, since they are migrated.
            continue
        assert (new / name).is_file()
        if name.suffix == ".json":
            assert key_paths(read_json(old / name)) - key_paths(read_json(new / name)) == set(), name
        elif name.suffix == ".csv":
            columns = csv_header(old / name)
            assert csv_header(new / name)[: len(columns)] == columns, name


def with_stored_method(flags, folder):
    """Flags for a fresh run of the method that `folder` holds, whatever `auto` chooses today."""
    if "--method" in flags:
        return flags
    return f"{flags} --method {read_json(folder / 'summary.json')['method']}"
