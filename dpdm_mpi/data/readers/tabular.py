"""What all formats with named columns share: agreeing on the columns, and encoding them as features."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from dpdm_mpi.arrays import Matrix
from dpdm_mpi.data.readers import categories, columns, dates, numeric
from dpdm_mpi.data.readers import column_types as types
from dpdm_mpi.data.readers.base import Reader, SparseRows
from dpdm_mpi.data.readers.causes import MAX_SKIPPED_LINES, Cause, Fix, Flaw, Flaws, merged, refusal, settings
from dpdm_mpi.data.readers.cells import EMPTY, Numbers
from dpdm_mpi.data.readers.gaps import Gaps, gap_cause
from dpdm_mpi.data.readers.totals import Totals
from dpdm_mpi.data.roles import LABEL, ROLE_NAMES, Role
from dpdm_mpi.data.schema import Column, Schema
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.textio import FileError, counted, listed, quoted

_ENTRIES_AT_ONCE = 1 << 16


class _Report(NamedTuple):
    path: str
    rows: int  # Kept by this rank.
    counts: list[Counter[str]]  # For each text column.
    blank: set[str]  # Columns with no value in the rows kept.
    sums: list[tuple[int, list[float]]]  # For each numeric column of a training file.
    gaps: Gaps
    extremes: dict[str, set[float]]  # The least and greatest value of each numeric column that has gaps.
    events: Counter[str]  # Records that were left out for other reasons.
    flaws: dict[tuple[str, str, str], Flaw]
    totals: Totals
    notes: list[str]
    details: dict[str, Any]


class TabularReader(Reader):
    surveyed = True
    options: tuple[str, ...] = (
        *ROLE_NAMES,
        "columns",
        "drop_columns",
        "categorical",
        "missing",
        "dates",
        "date_format",
        "skip_lines",
        "keep_totals",
    )
    marks_empty_cells = False  # Whether the format has a null, so that no text stands for an empty cell.
    _survey: columns.Survey

    def __init__(self, header: columns.Header, spec: DataSpec, like: Schema | None) -> None:
        super().__init__(header.path, spec, like)
        self._header, self._flaws = header, Flaws(header.path, fixed_columns=self.predicting)
        self._skipped, self._events = spec.skipped(header.path, like is None), Counter[str]()
        self._date_format = spec.date_format or (like.details.get("date_format") if like else None)
        self._choice = (
            columns.choose_like(header, like, self.purpose) if like else columns.choose(header, spec)
        )
        self.roles = self._choice.roles
        self._trained = {column.name: column for column in like.columns} if like else {}

    @abstractmethod
    def _describe(self) -> tuple[dict[str, Any], list[str]]:
        """The file's details for the schema, such as its separator, and notes on them."""

    def _notation_of(self, surveys: list[columns.Survey]) -> Numbers:
        return Numbers(".", stated=False)

    @abstractmethod
    def _totals(self) -> Totals:
        """The rows that sum up others."""

    def _summable(self) -> list[int]:
        """The columns in which to look for totals."""
        used = [self._choice.label, *(self._places[name] for name in self._numbers.names)]
        others = self._choice.dates | self._choice.categorical
        return [] if self.spec.keep_totals else [k for k in used if k is not None and k not in others]

    @abstractmethod
    def _look(self) -> columns.Survey:
        """The survey of this rank's file."""

    def survey(self) -> columns.Survey:
        self._survey = self._look()
        if self.like:  # Here, because `settle` must fail on all ranks or on none.
            self._refuse_changed_types(self.like)
        return self._survey

    def settle(self, surveys: list[columns.Survey]) -> None:
        """Take rank 0's order of columns, and their declared types or else those of most surveyed cells."""
        model = surveys[0]
        if self.like is None:
            for other in surveys:
                if odd := sorted(
                    model.numeric_lead.keys() ^ other.numeric_lead.keys() | {model.label} ^ {other.label}
                ):
                    cause = f"the columns differ from those of {model.path}: {listed(odd)}"
                    raise FileError(other.path, 0, cause)
            places = dict(zip(self._survey.numeric_lead, self._choice.features, strict=True))
            empty = set.intersection(*(survey.empty for survey in surveys)) & places.keys()
            empty = set() if empty == places.keys() else empty
            self._places = {name: places[name] for name in model.numeric_lead if name not in empty}
            if empty:
                self._choice.notes.append(f"left out for having no value: {listed(sorted(empty))}")
            if not self.spec.columns and (keys := columns.identifiers(self._places, surveys)):
                fix = f"{spell('drop_columns')} leaves out an identifier"
                self._choice.notes.append(f"{listed(keys)} is used as a feature; {fix}")
            marked = set().union(*(survey.categorical for survey in surveys))
            self._choice.categorical.update(k for name, k in places.items() if name in marked)
            converted = marked | set.intersection(*(survey.dates for survey in surveys))
            self._types = types.agreed([(survey.path, survey.types) for survey in surveys], converted)
            textual = {name for name, own in self._types.items() if own == types.TEXT}
            untyped = places.keys() - self._types.keys()
            textual |= {name for name in untyped if sum(survey.numeric_lead[name] for survey in surveys) < 0}
        else:
            self._places = {c.name: k for c, k in zip(self.like.columns, self._choice.features, strict=True)}
            textual = {column.name for column in self.like.columns if column.categories is not None}
            self._types = self.like.types
        literal, used = self._choice.categorical, {self._survey.label: self._choice.label} | self._places
        declared = self._types | self._header.types
        self._choice.dates.update(
            k
            for name, k in used.items()
            if k is not None and k not in literal and declared.get(name) in types.MOMENTS
        )
        self._dated = [name for name, k in used.items() if k in self._choice.dates]
        self.text_labels = (
            self._types.get(self._trained_name(LABEL)) == types.TEXT
            and self._choice.label not in self._choice.dates
        )
        textual -= set(self._dated)
        self._texts = [
            self._text_column(name, k in literal)
            for name, k in self._places.items()
            if name in textual or k in literal
        ]
        names = [name for name, k in self._places.items() if name not in textual and k not in literal]
        self._notation = self._notation_of(surveys)
        # An earlier model does not record which of its columns were booleans.
        truths = {name for name in names if self.predicting or declared.get(name) == types.BOOLEAN}
        self._numbers = numeric.NumberColumns(
            self._flaws, names, self._notation, self._dated, self._date_format, truths
        )
        self._restart()

    def _text_column(self, name: str, literal: bool) -> categories.TextColumn:
        typed = self._types.get(name) == types.TEXT
        known = self._trained[name].categories or () if self.like else ()
        empty = {""} if literal else self._empty_texts(name, EMPTY, known)
        return categories.TextColumn(self._flaws, name, literal, typed, empty)

    def _empty_texts(self, name: str, usual: frozenset[str], known: Collection[str]) -> Collection[str]:
        """What stands for an empty cell in a column of text. `known` are its categories in the model."""
        declared = self._types.get(name) == self._header.types.get(name) == types.TEXT
        return {""} if declared or self.marks_empty_cells else usual.difference(known)

    def _trained_name(self, role: Role) -> str:
        """A role's column as the training file spells it. Other files may differ in letter case."""
        return self.like.details.get(role.name, "") if self.like else self._header.names[self.roles[role]]

    def _refuse_changed_types(self, like: Schema) -> None:
        """Refuse a column whose declared type would give its values another meaning than in the model."""
        amounts = {self._trained_name(role): k for role, k in self.roles.items() if role is not LABEL}
        features = dict(zip(self._trained, self._choice.features, strict=True))
        for name, k in (amounts | features).items():
            column = self._trained.get(name, Column(name))
            trained, accepted = types.accepted(like, column, bool(self._date_format), self.format == "csv")
            own = self._header.types.get(self._header.names[k])
            if own is not None and own not in accepted:
                cause = f"column {quoted(name)} holds {own} here, but {trained} in the training data"
                raise self.fault(0, f"{cause}; store it as it was stored there")

    def _restart(self) -> None:
        """Forget what earlier passes counted."""
        needed = [self._header.names[k] for k in self.roles.values()]
        self._gaps = Gaps(self.path, self.spec.missing, needed, len(self._places) + 1)
        self._gaps.kept = {} if self.predicting else None
        self._events.clear()

    def forget(self) -> None:
        self._numbers.forget()
        for column in self._texts:
            column.forget()

    def holes(self, line: int) -> Collection[str]:
        return (self._gaps.kept or {}).pop(line, ())

    def number(self, text: str) -> float | None:
        if self._choice.label in self._choice.dates:
            return self._numbers.date(text)
        return None if self._choice.label in self._choice.categorical else self._notation.one(text)

    def category(self, text: str) -> str:
        return text if self.text_labels else categories.whole(text)

    def numeric(self) -> tuple[Any, Sequence[object] | None]:
        return self._numbers.matrix(), self._numbers.names

    def find(self, names: Sequence[str]) -> dict[str, Any]:
        return {self._header.names[k]: k for k in self._header.find_all(names, spell("keep"))}

    def bad_cell(self, line: int, error: ValueError) -> None:
        self._numbers.refuse(self._survey.label, line, error)

    def lost_labels(self) -> Collection[str]:
        return self._gaps.lost_labels

    def report(self) -> _Report:
        events, totals = self._events.copy(), self._totals()
        details, notes = self._describe()
        details |= {role.name: self._header.names[k] for role, k in self.roles.items()}
        details["cells"] = len(self._header.names)
        if self._choice.label in self._choice.categorical:
            details["label_is_text"] = True
        if self._dated:
            details |= {"dates": self._dated, "date_format": self._date_format}
        if self._types:
            details["types"] = self._types
        durations = [name for name in self._numbers.names if self._types.get(name) == types.DURATION]
        if timed := self._dated + durations:
            notes.append(f"read as seconds, with dates counted from 1970 in UTC: {listed(timed)}")
        values, counts = self._numbers.matrix(), [column.counts() for column in self._texts]
        blank = {column.name for column, found in zip(self._texts, counts, strict=True) if not found}
        largest = np.fmax.reduce(values, axis=0, initial=-np.inf)
        blank |= {self._numbers.names[k] for k in np.flatnonzero(largest == -np.inf)}
        sums = self._numbers.sums() if self.like is None else []
        extremes = {
            name: {float(np.nanmin(values[:, k])), float(largest[k])}
            for k, name in enumerate(self._numbers.names)
            if name in self._gaps.cells and name not in blank
        }
        found = (
            self._gaps,
            extremes,
            events,
            self._flaws.found,
            totals,
            [*self._choice.notes, *notes, *totals.notes],
        )
        return _Report(self.path, len(values), counts, blank, sums, *found, details)

    def causes(self, reports: list[_Report], disjoint: bool) -> list[Cause]:
        path, rows = self.spec.path, sum(report.rows for report in reports)
        found = list(dict.fromkeys(cause for report in reports for cause in report.totals.causes))
        unfit = self._unfit_columns(reports) if self.like is None else {}
        for (file, kind, name), flaw in merged(report.flaws for report in reports).items():
            strays = {line for cause in found if cause.path == file for line in cause.skip}
            if name in unfit or strays.issuperset(flaw.lines):
                continue
            cause = Cause(file, flaw.lines[0], flaw.text, flaw.fix)
            if len(flaw.lines) > 1 and kind != "number":
                more = (
                    len(flaw.lines) - 1 if len(flaw.lines) <= MAX_SKIPPED_LINES else f"{MAX_SKIPPED_LINES} or"
                )
                cause = cause._replace(text=f"{flaw.text} (and {more} more like it)")
            forms = dates.forms_that_fit(flaw.cells, self._date_format) if flaw.cells else []
            if len(forms) == 1:
                named = () if self.spec.dates else (("dates", name),)  # A format needs some column named.
                cause = cause._replace(fix=(*named, ("date_format", str(forms[0]))))
            elif forms:
                either = " or ".join(spell("date_format", form) for form in forms)
                cause = cause._replace(text=f"{cause.text}; it may be {either}")
            elif kind in ("row", "cell"):
                few = (
                    MAX_SKIPPED_LINES
                    if name not in self._places
                    else min(MAX_SKIPPED_LINES, max(1, rows // 20))
                )
                if len(flaw.lines) <= few and (kind == "row" or len(flaw.lines) < rows):
                    cause = cause._replace(skip=tuple(flaw.lines))
            found.append(cause)
        found += [Cause(path, 0, *why) for why in unfit.values()]
        parts = [report.gaps for report in (reports if disjoint else reports[:1])]
        texts = {
            column.name: categories.summed(report.counts[k] for report in reports)
            for k, column in enumerate(self._texts)
            if column.name not in unfit
        }
        unread = [name for cause in found for setting, name in cause.fix if setting == "drop_columns"]
        texts = {} if self.like else texts
        single_valued = set() if self.like else _single_valued(reports, texts)
        if self.spec.missing == "refuse" and (empty := gap_cause(parts, rows, texts, unread, single_valued)):
            strays = {line for cause in found if cause.path == empty.path for line in cause.skip}
            found += [empty] * (empty.line not in strays or sum(part.rows for part in parts) > 1)
        return found

    def _unfit_columns(self, reports: list[_Report]) -> dict[str, tuple[str, Fix]]:
        unfit, form = {}, self._date_format
        stray = set().union(*(report.totals.texts for report in reports))
        for k, column in enumerate(self._texts):
            counts = categories.summed(report.counts[k] for report in reports)
            counts = Counter({text: count for text, count in counts.items() if text not in stray}) or counts
            if why := column.unfit(counts, self.spec, form):
                unfit[column.name], form = why, dict(why[1]).get("date_format", form)
        if any(report.rows for report in reports):
            for name in sorted(set.intersection(*(report.blank for report in reports))):
                cause = f"{quoted(name)} has no value to fill with; use {spell('drop_columns')}"
                unfit[name] = cause, (("drop_columns", name),)
        return unfit

    def refusal(self, found: list[Cause]) -> InputError:
        fixes = [fix for cause in found for fix in cause.fix]
        if {name for setting, name in fixes if setting == "drop_columns"} >= self._places.keys():
            fixes = [fix for fix in fixes if fix[0] != "drop_columns"]  # No feature would be left.
            found = [cause._replace(fix=tuple(fix for fix in cause.fix if fix in fixes)) for cause in found]
        named = self.like is not None or "{rank}" in self.spec.path
        skips = sorted({(cause.path, line) for cause in found for line in cause.skip})
        fixes += [("skip_lines", f"{path}:{line}" if named else str(line)) for path, line in skips]

        def joined(setting: str, values: list[str]) -> str:
            """Include what the user gave before, since a repeated keyword replaces the earlier value."""
            text = ",".join(values) if setting == "skip_lines" else self._header.joined(values)
            return ",".join([*getattr(self.spec, setting), text])

        return refusal(found, self.unit, settings(fixes, joined))

    def conclude(self, reports: list[_Report], disjoint: bool) -> tuple[Schema, list[str]]:
        notes = list(dict.fromkeys(note for report in reports for note in report.notes))
        events = categories.summed(
            report.events + Counter(dropped=report.gaps.dropped, filled=report.gaps.filled)
            for report in (reports if disjoint else reports[:1])
        )
        said = {
            "skipped": f"left out {counted(events['skipped'], 'row')} for {spell('skip_lines')}",
            "repeats": f"skipped {counted(events['repeats'], 'repeated header')}",
            "dropped": f"dropped {counted(events['dropped'], 'row')} with empty cells",
            "filled": f"filled {counted(events['filled'], 'empty cell')} with the mean or the commonest text",
        }
        notes += [note for key, note in said.items() if events[key]]
        if self.like is None:
            return self._schema(reports, notes), notes
        for k, column in enumerate(column for column in self.like.columns if column.categories is not None):
            texts = sorted(categories.summed(report.counts[k] for report in reports))
            places = self._texts[k].places(column, texts)
            if new := [text for text, place in zip(texts, places, strict=True) if place < 0]:
                notes.append(f"not in training, so all zeros in {quoted(column.name)}: {listed(new)}")
        return self.like, notes

    def _schema(self, reports: list[_Report], notes: list[str]) -> Schema:
        decided = {}
        for k, name in enumerate(self._numbers.names):
            decided[name] = Column(name, fill=numeric.mean([r.sums[k] for r in reports]))
        for k, text in enumerate(self._texts):
            files: dict[str, Counter[str]] = {}
            for report in reports:
                files.setdefault(report.path, Counter()).update(report.counts[k])
            decided[text.name], more = text.decide(files)
            notes += more
        ordered = tuple(decided[name] for name in self._places)
        if self._texts:
            width = sum(len(column.categories or ()) for column in ordered)
            notes.append(f"one-hot encoded {listed([c.name for c in self._texts], 5)} as {width} features")
        names = tuple(name for column in ordered for name in column.feature_names())
        # In spans, only some ranks may have met a line that is not UTF-8.
        details = next((r for r in reports if r.details.get("encoding") != "utf-8"), reports[0]).details
        details = reports[0].details | {key: details[key] for key in details.keys() & {"encoding"}}
        named = details.get("header_line", True) or self._texts
        return Schema(self.format, len(names), names if named else None, columns=ordered, details=details)

    def matrix(self, schema: Schema) -> Any:
        """Dense if all columns are numbers, else CSR."""
        numbers = self._numbers.matrix()
        plain = [column for column in schema.columns if column.categories is None]
        if self.spec.missing == "fill":
            np.copyto(numbers, np.array([column.fill for column in plain], float), where=np.isnan(numbers))
        return self._one_hot(numbers, schema) if self._texts else numbers

    def _one_hot(self, numbers: Matrix, schema: Schema) -> Any:
        textual = np.array([column.categories is not None for column in schema.columns])
        starts = np.cumsum([0, *(len(column.feature_names()) for column in schema.columns)])[:-1]
        pairs = zip(self._texts, (c for c in schema.columns if c.categories is not None), strict=True)
        places = np.column_stack([text.positions(column) for text, column in pairs])
        rows, step = SparseRows(), max(1, _ENTRIES_AT_ONCE // len(starts))
        for first in range(0, len(places), step):
            part = slice(first, first + step)
            indices = np.tile(starts, (len(places[part]), 1))
            indices[:, textual] += places[part]
            values = np.empty(indices.shape)
            values[:, textual], values[:, ~textual] = places[part] >= 0, numbers[part]
            stored = values != 0
            rows.extend(stored.sum(axis=1), indices[stored], values[stored])
        return rows.matrix(schema.width)


def _single_valued(reports: list[_Report], texts: dict[str, Counter[str]]) -> set[str]:
    """The columns of text, and the numeric columns with gaps, whose filled cells are all alike."""
    values: dict[str, set[object]] = {name: set(counts) for name, counts in texts.items()}
    for name, extremes in (item for report in reports for item in report.extremes.items()):
        values.setdefault(name, set()).update(extremes)
    return {name for name, own in values.items() if len(own) == 1}
