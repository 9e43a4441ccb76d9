"""Saves and finds checkpoints.

A checkpoint is a folder with one file for each rank, and a manifest with their checksums. The manifest is
written last, and a checkpoint without one is ignored. The previous checkpoint is kept too, so that a file
that is damaged later costs only one interval of work.
"""

import json
import shutil
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from dpdm_mpi.comm.collectives import Collectives, Pending
from dpdm_mpi.errors import InputError
from dpdm_mpi.problems.probes import Probes
from dpdm_mpi.results.files import atomically, from_json, write_json
from dpdm_mpi.results.folder import CHECKPOINTS, SUMMARY, RunFolder, read_summary
from dpdm_mpi.results.identity import require_same
from dpdm_mpi.results.migrations import FORMAT_VERSION, upgrade
from dpdm_mpi.results.snapshot import read_snapshot, restore, write_snapshot
from dpdm_mpi.results.summary import Summary
from dpdm_mpi.version import __version__

_MANIFEST = "manifest.json"
_MANIFEST_KEYS = {"iteration", "identity", "method_settings", "history_bytes", "checksums"}


@dataclass(frozen=True)
class Saved:
    """A checkpoint whose files every rank has found intact."""

    iteration: int
    method_settings: dict[str, Any]
    history_bytes: int
    snapshot: dict[str, Any]
    probes: dict[str, Probes]  # Of the user's functions, at the "start" and at the "iterate".

    def load(self, key: str, template: Any) -> Any:
        """Copy the value saved under `key` into a `template` of the same structure. A key loads only once."""
        return restore(template, self.snapshot.pop(key))


def _checksum(path: Path) -> int:
    total = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            total = zlib.crc32(block, total)
    return total


def stored_method(folder: Path) -> str | None:
    """Return the name of the method that a folder's run used, if any of its files still tells."""
    for path in [folder / SUMMARY, *folder.glob(f"{CHECKPOINTS}/*/{_MANIFEST}")]:
        with suppress(OSError, ValueError, KeyError, TypeError):
            return json.loads(path.read_text("utf-8"))["identity"]["method"]
    return None


class Checkpoints:
    """The checkpoints of one run folder. Its public methods are collective."""

    def __init__(self, folder: RunFolder, world: Collectives, identity: Callable[[], dict[str, Any]]) -> None:
        self.folder, self.world, self.identity = folder, world, identity
        self._root = folder.path / CHECKPOINTS
        self._own = f"rank-{world.rank:05d}.npz"
        self._previous: Path | None = None
        self.resumed: Saved | None = None  # The checkpoint to go on from, in a run that is resumed.

    def _stored(self) -> list[Path]:
        """Return the checkpoints' folders, newest first."""
        return sorted(self._root.glob("[0-9]*"), reverse=True)

    def save(
        self,
        iteration: int,
        method_settings: dict[str, Any],
        probes: dict[str, Pending[Probes]],
        **values: Any,
    ) -> None:
        world = self.world
        directory = self._root / f"{iteration:010d}"
        directory.mkdir(parents=True, exist_ok=True)
        with atomically(directory / self._own, "wb") as file:
            write_snapshot(file, values)
        stale = [path for path in self._stored() if path not in (directory, self._previous)]

        def complete(checksums: list[int]) -> None:
            manifest = {
                "format_version": FORMAT_VERSION,
                "written_by": __version__,
                "iteration": iteration,
                "identity": self.identity(),
                "probes": {place: pending.value for place, pending in probes.items()},
                "method_settings": method_settings,
                "history_bytes": self.folder.sync_history(),
                "checksums": checksums,
            }
            write_json(directory / _MANIFEST, manifest)
            for path in stale:
                shutil.rmtree(path, ignore_errors=True)

        world.collect(_checksum(directory / self._own), complete).result()
        for path in stale:  # Rank 0 could not remove this file if it is on another host's local disk.
            (path / self._own).unlink(missing_ok=True)
        self._previous = directory

    def summary(self) -> Summary | None:
        """Return the folder's summary, if it has one. That of a different run raises InputError."""
        path = self.folder.path
        done = self.world.from_root(lambda: read_summary(path) if (path / SUMMARY).exists() else None)
        if done:
            stored = done.identity or {"method": "of another command"}
            require_same(stored, self.identity(), path, (done.probes or {}).get("start", ()))
        return done

    def newest(self, warn: Callable[[str], None]) -> Saved | None:
        """Return the newest intact checkpoint. A checkpoint of a different run raises InputError."""
        world = self.world
        finished = world.from_root(lambda: [path for path in self._stored() if (path / _MANIFEST).exists()])
        for directory in finished:
            manifest: Any = world.from_root(partial(self._manifest, directory))
            damage = manifest if isinstance(manifest, str) else self._damage(directory, manifest)
            if found := next(filter(None, world.allgather(damage)), None):
                warn(f"the checkpoint {directory} is damaged ({found}); falling back to what came before it")
                continue
            self._previous = directory
            return self._open(directory, manifest)
        return None

    def _manifest(self, directory: Path) -> dict[str, Any] | str:
        """Return the manifest, or a description of how the checkpoint is damaged."""
        try:
            manifest = json.loads((directory / _MANIFEST).read_text("utf-8"))
            newer = manifest["format_version"] > FORMAT_VERSION
        except (OSError, ValueError, KeyError, TypeError):
            return f"{_MANIFEST} cannot be read"
        if newer:
            raise InputError(
                f"{directory} has checkpoint format {manifest['format_version']}; upgrade dpdm-mpi"
            )
        if not manifest.keys() >= _MANIFEST_KEYS:
            return f"{_MANIFEST} is incomplete"
        try:
            manifest["probes"] = from_json(dict[str, Probes], manifest.get("probes", {}))
        except ValueError:
            return f"{_MANIFEST} is incomplete"
        probed = manifest["probes"].get("start", ())
        require_same(manifest["identity"], self.identity(), self.folder.path, probed)
        if self.folder.history_size() < manifest["history_bytes"]:
            return "history.csv ends before it"
        return manifest

    def _damage(self, directory: Path, manifest: dict[str, Any]) -> str | None:
        try:
            whole = _checksum(directory / self._own) == manifest["checksums"][self.world.rank]
        except OSError as error:
            return f"{self._own}: {error.strerror}"
        return None if whole else f"{self._own} is truncated or altered"

    def _open(self, directory: Path, manifest: dict[str, Any]) -> Saved:
        with (directory / self._own).open("rb") as file:
            snapshot = read_snapshot(file)
        upgrade(manifest["format_version"], manifest, snapshot)
        return Saved(
            manifest["iteration"],
            manifest["method_settings"],
            manifest["history_bytes"],
            snapshot,
            manifest["probes"],
        )
