"""Prints results as Markdown tables."""

from collections.abc import Mapping, Sequence


def number(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def table(headings: list[str], rows: Mapping[str, Sequence[float | None]], title: str = "") -> None:
    lines = [[title, *headings], ["---", *("---:" for _ in headings)]]
    lines += [[name, *map(number, values)] for name, values in rows.items()]
    print("".join(f"| {' | '.join(cells)} |\n" for cells in lines), flush=True)
