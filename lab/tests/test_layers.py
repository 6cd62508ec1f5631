"""Imports between the top-level modules of a crate run one way."""

import re

import pytest

from lab import layers
from lab.processes import ROOT

SOURCES = sorted(ROOT.glob("crates/*/src"))


@pytest.mark.parametrize("source", SOURCES, ids=lambda source: source.parent.name)
def test_a_module_imports_only_from_lower_layers(source):
    assert layers.violations(source) == []


def test_only_the_engine_module_adds_methods_to_the_engine():
    source = ROOT / "crates/cemon-core/src"
    files = [file for file in source.rglob("*.rs") if re.search(r"\bimpl Engine\b", layers.code(file))]
    assert {file.relative_to(source).parts[0] for file in files} == {"engine"}


@pytest.mark.parametrize(
    ("file", "text", "used"),
    [
        ("low/mod.rs", "use crate::high::Thing;", "high"),
        ("low/mod.rs", "use crate::{\n    low::{self, A},\n    Exported as B,\n};", "high"),
        ("low/mod.rs", "fn f() { super::high::g(); }", "high"),
        ("low/inner.rs", "fn f(_: super::super::Exported) {}", "high"),
        ("low/inner.rs", "mod tests {\n    use crate::beside::*;\n}", "beside"),
        ("low/inner.rs", 'use super::high; // crate::high\nconst Q: (char, &str) = (\'"\', "crate::high");', None),
    ],
)
def test_the_check_sees_each_way_to_import(tmp_path, file, text, used):
    (tmp_path / "lib.rs").write_text("mod beside;\nmod low;\n\npub mod high;\n\npub use high::{Exported, Other};\n")
    (tmp_path / "low").mkdir()
    (tmp_path / file).write_text(text)
    assert layers.violations(tmp_path) == ([f"{file} imports {used}"] if used else [])
