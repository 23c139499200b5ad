"""Markdown on standard output, flushed line by line so that a stopped run keeps its rows."""


def say(text: str = "") -> None:
    print(text, flush=True)


def heading(title: str, text: str) -> None:
    say(f"\n## {title}\n\n{text}")


def header(*names: str) -> None:
    say()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: object) -> None:
    say("| " + " | ".join(map(_cell, cells)) + " |")


def _cell(value: object) -> str:
    if value is None:
        return "–"
    if isinstance(value, float):
        return f"{value:.0f}" if value >= 100 else f"{value:.3g}"
    return str(value).replace("|", "/")
