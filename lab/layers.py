"""Reads which top-level modules of a crate import each other, and which layers the crate's root file declares."""

import re
from collections.abc import Iterator
from pathlib import Path

COMMENT_OR_TEXT = re.compile(r"//[^\n]*|r#\".*?\"#|'(?:\\.|[^'\\])'|\"(?:\\.|[^\"\\])*\"", re.S)
MODULE = re.compile(r"^(?:pub )?mod (\w+);", re.M)


def code(file: Path) -> str:
    return COMMENT_OR_TEXT.sub("", file.read_text())


def root_file(source: Path) -> Path:
    return source / "lib.rs" if (source / "lib.rs").exists() else source / "main.rs"


def layers(source: Path) -> list[list[str]]:
    """The modules of the root file, lowest layer first. A blank line between two `mod` items starts a layer."""
    paragraphs = root_file(source).read_text().split("\n\n")
    return [modules for paragraph in paragraphs if (modules := MODULE.findall(paragraph))]


def paths(text: str, start: int) -> tuple[list[list[str]], int]:
    """Expands the path at `start`, which may have braces, and returns its paths with the position after it."""
    found = re.compile(r"\s*((?:\w+::)*)(\{|\*|\w+)?(?: as \w+)?").match(text, start)
    if not found or not found[2]:
        return [], start
    head, position = found[1].split("::")[:-1], found.end()
    if found[2] != "{":
        return [[*head, found[2]]], position
    expanded: list[list[str]] = []
    while True:
        inner, position = paths(text, position)
        expanded += [head + path for path in inner]
        position += len(text[position:]) - len(text[position:].lstrip()) + 1
        if text[position - 1] != ",":
            return expanded, position


def homes(source: Path) -> dict[str, str]:
    """For each module, and each name that the root file takes from one, that module."""
    text = code(root_file(source))
    known = {module: module for module in MODULE.findall(text)}
    used = [path for found in re.finditer(r"\buse ", text) for path in paths(text, found.end())[0]]
    used = [path[1:] if path[0] in ("crate", "self") else path for path in used]
    return {path[-1]: path[0] for path in used if path[0] in known} | known


def names_in_root(file: Path, depth: int) -> Iterator[str]:
    """The names of the crate's root that a file uses. The file is `depth` modules below the root."""
    text, _, tests = code(file).partition("mod tests {")
    for part, supers in ((text, depth), (tests, depth + 1)):
        for found in re.finditer(rf"(?<![\w:])(?:crate::|(?:super::){{{supers}}})", part):
            yield from (path[0] for path in paths(part, found.end())[0])


def imports(source: Path) -> Iterator[tuple[Path, str, str]]:
    """Each file that uses another top-level module than its own, with the two modules."""
    known = homes(source)
    for file in sorted(set(source.rglob("*.rs")) - {root_file(source)}):
        place = [part for part in file.relative_to(source).with_suffix("").parts if part != "mod"]
        used = {known[name] for name in names_in_root(file, len(place)) if name in known}
        yield from ((file, place[0], module) for module in sorted(used - {place[0]}))


def violations(source: Path) -> list[str]:
    """The imports from a module's own layer or a higher one."""
    level = {module: number for number, layer in enumerate(layers(source)) for module in layer}
    return [
        f"{file.relative_to(source)} imports {used}" for file, own, used in imports(source) if level[used] >= level[own]
    ]
