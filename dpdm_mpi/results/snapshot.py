"""Stores a method's state as an .npz file of arrays and JSON, and restores it.

It works for any nesting of dataclasses, dicts, lists and arrays, so that no method needs saving code of its
own. Nothing is pickled.
"""

import dataclasses
import json
from typing import IO, Any

import numpy as np

_TREE = "tree"  # The entry that holds the structure as JSON. Its leaves name the other entries.


def write_snapshot(file: IO[bytes], value: dict[str, Any]) -> None:
    arrays: dict[str, Any] = {}

    def encode(item: Any, where: str) -> Any:
        if isinstance(item, np.ndarray | np.generic) and item.dtype != object:
            arrays[where[1:]] = item
            return {"array" if isinstance(item, np.ndarray) else "scalar": where[1:]}
        if isinstance(item, bytes):
            arrays[where[1:]] = np.frombuffer(item, np.uint8)
            return {"bytes": where[1:]}
        if dataclasses.is_dataclass(item):
            fields = {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}
            return {"fields": {name: encode(part, f"{where}.{name}") for name, part in fields.items()}}
        if isinstance(item, dict) and all(isinstance(key, str) for key in item):
            return {"dict": {key: encode(part, f"{where}.{key}") for key, part in item.items()}}
        if type(item) in (list, tuple):
            return {type(item).__name__: [encode(part, f"{where}.{k}") for k, part in enumerate(item)]}
        if isinstance(item, str | int | float | None):
            return item
        raise TypeError(f"a checkpoint cannot hold {where[1:]}, which is a {type(item).__name__}")

    arrays[_TREE] = np.frombuffer(json.dumps(encode(value, "")).encode(), np.uint8)
    np.savez(file, **arrays)


def read_snapshot(file: IO[bytes]) -> dict[str, Any]:
    """Read what `write_snapshot` wrote. Each dataclass comes back as a dict; `restore` converts it."""

    def decode(node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        ((kind, content),) = node.items()
        if kind in ("array", "scalar"):
            return arrays[content] if kind == "array" else arrays[content][()]
        if kind == "bytes":
            return arrays[content].tobytes()
        if kind in ("list", "tuple"):
            return (list if kind == "list" else tuple)(map(decode, content))
        return {name: decode(part) for name, part in content.items()}

    with np.load(file, allow_pickle=False) as arrays:
        return decode(json.loads(arrays[_TREE].tobytes()))


def restore(template: Any, saved: Any) -> Any:
    """Copy `saved` into a `template` of the same structure, whose dataclasses are filled in place."""
    if isinstance(saved, list | tuple):
        return type(saved)(map(restore, [*(template or ()), *[None] * len(saved)], saved))
    if not isinstance(saved, dict):
        return saved
    if not dataclasses.is_dataclass(template):
        return {name: restore((template or {}).get(name), part) for name, part in saved.items()}
    for name, part in saved.items():
        object.__setattr__(template, name, restore(getattr(template, name), part))
    return template
