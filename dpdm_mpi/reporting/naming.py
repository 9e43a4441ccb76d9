"""Applies the user's labels and order to the entries of a report. Colours stay as they were."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from dpdm_mpi.errors import InputError
from dpdm_mpi.options import texts
from dpdm_mpi.reporting.grouping import Curve, Group


def label_words(value: Any) -> tuple[str, ...]:
    """Convert a mapping from names to labels, or words of the form NAME=LABEL, to such words."""
    if isinstance(value, Mapping):
        return tuple(f"{name}={label}" for name, label in value.items())
    return texts(value)


def relabelled(groups: Sequence[Group], labels: Sequence[str], order: Sequence[str]) -> list[Group]:
    """Entries that `order` names come first, by their old or their new label. The others keep their order."""
    known = dict.fromkeys(curve.name for group in groups for curve in group.curves)
    known |= dict.fromkeys(row.label for group in groups for row in group.refused)
    new = {name: name for name in known} | dict(_split(word, known) for word in labels)
    places = _places(order, new)

    def place(name: str) -> int:
        return places.get(name, len(places))

    def renamed(curve: Curve) -> Curve:
        label = new[curve.name] + curve.costs.label.removeprefix(curve.name)  # The graph's name may follow.
        return replace(curve, name=new[curve.name], costs=replace(curve.costs, label=label))

    result = []
    for group in groups:
        names = {curve.name for curve in group.curves} | {row.label for row in group.refused}
        ((label, uses),) = Counter(new[name] for name in names).most_common(1)
        if uses > 1:
            raise InputError(f"would call two entries of one figure {label!r}", setting="labels")
        curves = [renamed(curve) for curve in sorted(group.curves, key=lambda curve: place(curve.name))]
        refused = sorted(group.refused, key=lambda row: place(row.label))
        refused = [replace(row, label=new[row.label]) for row in refused]
        result.append(replace(group, curves=curves, refused=refused))
    return result


def _split(word: str, known: Collection[str]) -> tuple[str, str]:
    """Split NAME=LABEL. Both parts may hold equals signs, so the longest name that fits is taken."""
    name = max((name for name in known if word.startswith(f"{name}=")), key=len, default=None)
    if name is None or not word[len(name) + 1 :].strip():
        cause = f"takes NAME=LABEL, not {word!r}; the names in this report are {_listed(known)}"
        raise InputError(cause, setting="labels")
    return name, word[len(name) + 1 :].strip()


def _places(order: Sequence[str], new: Mapping[str, str]) -> dict[str, int]:
    places: dict[str, int] = {}
    for item in order:
        whole = item in new or item in new.values()  # A label may itself hold commas.
        for word in [item] if whole else filter(None, map(str.strip, item.split(","))):
            names = [word] if word in new else [name for name, label in new.items() if label == word]
            if not names:
                cause = f"names {word!r}, but the names in this report are {_listed(new)}"
                raise InputError(cause, setting="order")
            for name in names:
                places.setdefault(name, len(places))
    return places


def _listed(names: Collection[str]) -> str:
    return ", ".join(map(repr, names))
