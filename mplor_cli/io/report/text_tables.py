"""A table whose cells are text already, as lines for a terminal and as LaTeX."""

from collections.abc import Iterator

#: The rows of such a table. Each has the same keys, which are the columns' headings.
TextRows = list[dict[str, str]]
_LATEX_CHARACTERS = str.maketrans(
    {character: f"\\{character}" for character in "%&#_${}"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}", "±": r"$\pm$"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}", "\n": " "}
)


def _cells(rows: TextRows) -> list[list[str]]:
    """The headings, and then each row's cells."""
    return [list(rows[0]), *(list(row.values()) for row in rows)]


def aligned_lines(rows: TextRows) -> Iterator[str]:
    """The table's lines, with its columns aligned to the right."""
    cells = _cells(rows)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for line in cells:
        yield "  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True))


def latex_of(rows: TextRows, caption: str, label: str) -> str:
    """The table as a LaTeX float, which needs the package booktabs."""
    headings, *body = (" & ".join(cell.translate(_LATEX_CHARACTERS) for cell in line) + r" \\" for line in _cells(rows))
    lines = [
        r"% Needs \usepackage{booktabs}",
        r"\begin{table*}[htbp]",
        r"\centering",
        r"\footnotesize",
        rf"\caption{{{caption.translate(_LATEX_CHARACTERS)}}}",
        rf"\label{{tab:{label}}}",
        rf"\begin{{tabular}}{{{'r' * len(rows[0])}}}",
        r"\toprule",
        headings,
        r"\midrule",
        *body,
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table*}",
    ]
    return "\n".join(lines) + "\n"
