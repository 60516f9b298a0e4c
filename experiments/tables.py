"""Markdown tables, printed row by row so that a long run shows its results as they come."""


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(title: str, *names: str) -> None:
    print(f"\n{title}\n")
    print_row(*names)
    print("|" + "---|" * len(names))
