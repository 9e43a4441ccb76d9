"""Which classes the labels of all ranks form, or why they form none that the loss can take."""

from collections import Counter, defaultdict
from collections.abc import Collection

from dpdm_mpi.data.labels import LISTED, LabelsSeen, Mapping, Seen, fold, order, positive_class
from dpdm_mpi.data.readers.base import Reader
from dpdm_mpi.data.readers.causes import Cause, Refused
from dpdm_mpi.data.roles import MAX_CLASSES, Target
from dpdm_mpi.data.schema import Class, LabelMap, class_name, look_alike
from dpdm_mpi.errors import spell
from dpdm_mpi.textio import counted, listed, quoted, some


def decide(
    reader: Reader,
    path: str,
    summaries: list[LabelsSeen],
    target: Target,
    strays: Collection[tuple[int, str]] = (),
) -> tuple[Mapping, list[str]]:
    """How classes become targets, and notes on that. Of two, the higher number or the later word is +1.

    `strays` are the lines, with their files, that are known not to be data.
    """
    several = target.several
    first: dict[Class, Seen] = {}
    rows = Counter[Class]()
    for summary in summaries:
        rows.update(summary.rows)
    for seen in sorted((seen for summary in summaries for seen in summary.lowest), key=lambda seen: seen[:2]):
        if seen[:2] not in strays or rows[seen.label] > 1:
            first.setdefault(seen.label, seen)
    classes = sorted(first, key=order)[: 1 + (MAX_CLASSES if several else LISTED)]
    if not classes:
        raise Refused(Cause(path, 0, "no row has a label"))
    if reader.like is not None and several:
        return reader.like.classes, []
    if reader.like is not None and (known := reader.like.labels) is not None:
        new = [class_name(label) for label in classes if label not in (known.positive, *known.negative)]
        certain = new and len(known.negative) < LISTED
        return known, [f"classes that the training file lacks count as -1: {listed(new)}"] if certain else []

    names, positive, notes = [class_name(label) for label in classes], positive_class(reader), []
    lost = sorted({label for summary in summaries for label in summary.lost} - set(classes), key=order)
    if lost and (several or len(classes) <= LISTED):
        gone = listed([class_name(label) for label in lost])
        notes.append(f"every row of the class {gone} has an empty cell, and was dropped")
    if positive is None:
        _refuse_mixture(summaries, rows, strays, several)
        if len(classes) == 1:
            cause = f"every row has the label {quoted(names[0])}"
            raise Refused(Cause(path, 0, "; ".join([cause, *notes, "classification needs two classes"])))
        files = _classes_by_file(summaries, classes) if "{rank}" in path else {}
        if files and len(classes) > 2 and (clash := _files_disagree(files, classes, several)):
            raise Refused(Cause(path, 0, clash))
        fractions = any(isinstance(label, float) and label % 1 for label in classes)
        if several and len(classes) <= MAX_CLASSES and not (fractions and len(classes) > LISTED):
            if len({*map(tuple, files.values())}) > 1:
                notes.append(f"the files hold different classes: {_each_file(files)}; are they named alike?")
            if alike := look_alike(names):
                notes.append(
                    f"each character and its letter case counts, so these classes stay apart: {listed(alike)}"
                )
            sizes = [f"{class_name(label)} ({rows[label]})" for label in sorted(classes)]
            return tuple(sorted(classes)), [
                *notes,
                f"{len(classes)} classes, with their rows: {some(sizes, LISTED)}",
            ]
        if len(classes) > 2:
            raise Refused(_too_many(reader, path, list(first.values()), classes, target, fractions))
        positive = classes[-1]
    else:
        named = {label for summary in summaries for label in summary.named}
        if positive not in named:
            cause = f"{spell('positive', class_name(positive))} is not a label"
            raise Refused(Cause(path, 0, "; ".join([cause, f"the classes are {listed(names)}", *notes])))
        if alike := sorted(class_name(label) for label in named - {positive}):
            notes.append(
                f"letter case counts, so {listed(alike)} is not the class {quoted(class_name(positive))}"
            )
    negative = tuple(label for label in classes if label != positive)[:LISTED]
    if (positive, negative) != (1, (-1,)):
        rest = listed([class_name(label) for label in negative]) or "nothing"
        notes.append(
            f"labels: {quoted(class_name(positive))} is +1; {rest} {'are' if negative[1:] else 'is'} -1"
        )
    if reader.surveyed and len(classes) <= LISTED:
        notes.append(
            ", ".join(f"{counted(rows[label], 'row')} of {quoted(class_name(label))}" for label in classes)
        )
    return LabelMap(positive, negative, len(negative) != 1), notes


def _classes_by_file(summaries: list[LabelsSeen], classes: list[Class]) -> dict[str, list[Class]]:
    held: dict[str, set[Class]] = defaultdict(set)
    for seen in (seen for summary in summaries for seen in summary.lowest):
        held[seen.path].add(seen.label)
    return {path: [label for label in classes if label in own] for path, own in held.items()}


def _each_file(files: dict[str, list[Class]]) -> str:
    examples: dict[str, str] = {}
    for path, own in files.items():
        examples.setdefault(listed([*map(class_name, own)]), path)
    return some([f"{path} has ({names})" for names, path in examples.items()], 3)


def _files_disagree(files: dict[str, list[Class]], classes: list[Class], several: bool) -> str | None:
    """A message if the ranks' files seem to name the same classes in different ways."""
    spelled_once = all(len({*map(fold, own)}) == len(own) for own in files.values())
    if spelled_once and len({*map(fold, classes)}) < len(classes):
        return f"the files write the labels in different letter case: {_each_file(files)}; write them alike"
    if not several and all(len(own) <= 2 for own in files.values()):
        cause = f"each file has at most two labels, but not the same two: {_each_file(files)}"
        other = f"{len(classes)} classes, for {spell('problem', 'multinomial')}"
        return f"{cause}; write them alike, unless they really are {other}"
    return None


def _too_many(
    reader: Reader, path: str, firsts: list[Seen], classes: list[Class], target: Target, fractions: bool
) -> Cause:
    """The cause for too many classes. It names the losses that would take them, and offers the likeliest."""
    names = listed([*map(class_name, classes)])
    several, numbers, many = target.several, isinstance(classes[0], float), len(classes) > LISTED
    uses = {"multinomial": "all the classes"} if not (several or (fractions and many)) else {}
    uses |= {"ridge": "the numbers"} if numbers else {}
    uses |= {"poisson": "counts"} if numbers and not fractions and float(classes[0]) >= 0 else {}
    fixes = [f"fit {what} with {spell('problem', name)}" for name, what in uses.items()]
    if several:
        cause = f"the labels are amounts or form more than {MAX_CLASSES} classes ({names})"
    else:
        third = "" if many else f"; a third class appears on {reader.unit} {sorted(firsts)[2].line}"
        count = f"more than {LISTED}" if many else len(classes)
        cause = f"the labels form {count} classes ({names}{third}) and {target.model} takes two"
        fixes.append(f"set one against the rest with {spell('positive', 'CLASS')}")
    likeliest = "ridge" if numbers and (many or fractions) else "multinomial"
    advice = ", or ".join(fixes) or f"is {spell('label')} the right column?"
    return Cause(path, 0, f"{cause}; {advice}", (("problem", likeliest),) if likeliest in uses else ())


def _refuse_mixture(
    summaries: list[LabelsSeen], rows: Counter[Class], strays: Collection[object], several: bool
) -> None:
    """A word among numbers is more often a stray line or a typing error than a class."""
    firsts = sorted((seen for own in summaries for seen in own.first_of_kind), key=lambda seen: seen[:2])
    firsts = [seen for seen in firsts if seen[:2] not in strays]
    text = next((seen for seen in firsts if isinstance(seen.label, str)), None)
    number = next((seen for seen in firsts if isinstance(seen.label, float)), None)
    if text and number:
        cause = f"the label {quoted(class_name(text.label))} is text, but others are numbers"
        fix = f"if both are classes, choose one with {spell('positive', 'CLASS')}"
        fix = f"if both are classes, name the column in {spell('categorical')}" if several else fix
        found = Cause(text.path, text.line, f"{cause} such as {class_name(number.label)}; {fix}")
        if rows[text.label] == 1:
            raise Refused(found._replace(skip=(text.line,)))
        raise Refused(found._replace(fix=() if several else (("positive", class_name(text.label)),)))
