"""Sets a report's table as a LaTeX `tabular`, for `\\input` in a paper that loads booktabs and graphicx."""

import re
import unicodedata

from dpdm_mpi.reporting.tables import Table

# Besides TeX's special characters, these are the ones that its default font encoding would misprint.
_ESCAPES = {letter: f"\\{letter}" for letter in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "±": r"$\pm$",
    "×": r"$\times$",
    "−": "$-$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "∞": r"$\infty$",
}
_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi "
    "chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_ESCAPES |= {
    letter: f"$\\{name}$"
    for letter, name in zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _GREEK_NAMES.split(), strict=True)
}
_NUMBER = re.compile(r"(-?\d[\d,]*\.?\d*)(?:e([-+]\d+))?")


def escaped(text: str) -> str:
    """Return LaTeX that prints the text as it is, on one line."""
    letters = unicodedata.normalize("NFC", text)
    source = "".join(_ESCAPES.get(letter, letter if letter.isprintable() else " ") for letter in letters)
    return re.sub("-(?=-)", "-{}", source)  # Two hyphens would join into a dash.


def _numeric(text: str) -> str:
    """Set a cell's numbers as mathematics, which has a true minus sign and powers of ten."""
    if text == "-":
        return "--"
    parts, end = [], 0
    for match in _NUMBER.finditer(text):
        digits = match[1].replace(",", "{,}")
        power = f" \\times 10^{{{int(match[2])}}}" if match[2] else ""
        parts += [escaped(text[end : match.start()]), f"${digits}{power}$"]
        end = match.end()
    return "".join([*parts, escaped(text[end:])])


def _line(cells: list[str]) -> str:
    line = " & ".join(cells)
    # The command that ends the line before would take a leading [ or * as its own argument.
    guard = "{}" if line.lstrip().startswith(("[", "*")) else ""
    return f"{guard}{line} \\\\"


def latex(table: Table) -> str:
    """The table shrinks if it is wider than the line. Its caption and notes are left to the author."""
    columns = range(len(table.headings))
    setters = [escaped if k in table.text_columns else _numeric for k in columns]
    alignment = "".join("l" if k in table.text_columns else "r" for k in columns)
    lines = [
        *(f"% {escaped(text)}" for text in (table.caption, *table.notes)),
        r"% Needs \usepackage{booktabs,graphicx}",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        f"\\begin{{tabular}}{{{alignment}}}",
        r"\toprule",
        _line([escaped(heading) for heading in table.headings]),
        r"\midrule",
        *(_line([setters[k](row[k]) for k in columns]) for row in table.rows),
        r"\bottomrule",
        r"\end{tabular}}",
    ]
    return "\n".join(lines) + "\n"
