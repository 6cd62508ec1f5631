"""Markdown tables, printed a row at a time."""


def header(*titles: str) -> None:
    print()
    row(*titles)
    print("|" + "---|" * len(titles), flush=True)


def row(*cells: object) -> None:
    print("| " + " | ".join(f"{cell:,}" if isinstance(cell, int) else str(cell) for cell in cells) + " |", flush=True)


def saving(spent: float, baseline: float) -> str:
    return f"{1 - spent / baseline:.1%}"
