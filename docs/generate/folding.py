"""Long equations are broken into lines that fit the page, before their outermost operators."""

import re

WIDTH = 84
_BREAK = re.compile(r"(?<=:) |(?<!summed) +(?=(?:[-+·/=≤≥≠<>]|on|summed|over|for|if|else|and|or) )")
_STRENGTH = {"=≤≥≠<>": 1, "-+": 2, "·/": 4}  # a word has 0


def folded(text: str) -> str:
    return "\n".join(part for line in text.splitlines() for part in _parts(line))


def _parts(line: str) -> list[str]:
    indent = " " * (len(line) - len(line.lstrip()) + 8)
    parts = []
    while len(line) > WIDTH:
        breaks = [each for each in _BREAK.finditer(line) if len(indent) + 16 < each.start() <= WIDTH]
        if not breaks:
            break
        best = min(breaks, key=lambda each: (_binding(line, each), -each.start()))
        parts.append(line[: best.start()])
        line = indent + line[best.end() :]
    return [*parts, line]


def _binding(line: str, at: re.Match) -> int:
    """How tightly the two sides of a possible break belong together."""
    before, sign = line[: at.start()], line[at.end()]
    depth = sum(map(before.count, "([{")) - sum(map(before.count, ")]}"))
    if before.endswith(":"):  # a set's condition gets a line of its own
        return -1
    inside_index = before.count("[") > before.count("]")
    return 100 * inside_index + 10 * depth + next((n for signs, n in _STRENGTH.items() if sign in signs), 0)
