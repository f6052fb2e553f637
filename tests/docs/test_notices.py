"""The page of notices lists exactly the codes that the source raises, each at its level."""

import ast
import re
from collections import Counter, defaultdict
from pathlib import Path

from docs.generate import listed_notices
from roadrisk.pipeline.feeds.quality.rules import rule_table

ROOT = Path(__file__).parents[2]
LEVELS = {"warn": "warning", "info": "info"}
NOT_NOTICES = {"log", "_log", "logging", "warnings"}
# Files whose codes reach `warn` through a table or a record, and how to find them there.
PASSED_ON = {
    "pipeline/drift/compare.py": r'(?:_Finding|lost)\(\s*"(\w+)"',
    "pipeline/feeds/quality/problems.py": r'": \("(\w+)", "(?:row|value)"',
    "pipeline/feeds/quality/rules.py": None,
}


def assignments(tree):
    """What the module assigns to each name, alone or as part of a tuple."""
    assigned = defaultdict(list)
    for node in ast.walk(tree):
        if isinstance(node, ast.Assign):
            targets, values = (getattr(side, "elts", [side]) for side in (node.targets[0], node.value))
            for target, value in zip(targets, values, strict=False):
                if isinstance(target, ast.Name) and not isinstance(value, ast.Name):
                    assigned[target.id].append(value)
    return assigned


def alternatives(node, assigned):
    """The expressions that this one may stand for."""
    values = assigned[node.id] if isinstance(node, ast.Name) else [node]
    return [
        each for value in values for each in ([value.body, value.orelse] if isinstance(value, ast.IfExp) else [value])
    ]


def raised_in(source):
    """Each call's level and code, which is None where the call does not show it."""
    tree = ast.parse(source)
    assigned = assignments(tree)
    for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
        given = {keyword.arg: keyword.value for keyword in call.keywords}
        if getattr(call.func, "id", None) == "Notice":
            levels, code = [level.value for level in alternatives(given["level"], assigned)], given["code"]
        else:
            methods = [node for node in alternatives(call.func, assigned) if getattr(node, "attr", None) in LEVELS]
            levels = [LEVELS[method.attr] for method in methods if ast.unparse(method.value) not in NOT_NOTICES]
            code = call.args[0] if call.args else given.get("code")
        for level in levels:
            for each in alternatives(code, assigned) or [None]:
                yield level, each.value if isinstance(each, ast.Constant) else None


def raised():
    levels = defaultdict(set, {code: {"warning"} for code in rule_table()})
    for path in (*ROOT.glob("pipeline/**/*.py"), *ROOT.glob("flows/**/*.py")):
        name, source = path.relative_to(ROOT).as_posix(), path.read_text("utf-8")
        for level, code in raised_in(source) if name != "pipeline/core/notices.py" else ():
            assert code or name in PASSED_ON, f"{name} does not show a notice's code. Write it in the call."
            for each in [code] if code else re.findall(PASSED_ON[name] or "$^", source):
                levels[each].add(level)
    return {code: "either" if len(found) > 1 else found.pop() for code, found in levels.items()}


def test_codes_are_found_however_they_are_raised():
    source = (
        "notices.warn('a', text)\nlog.info('no notice')\n(notices.warn if bad else notices.info)('b', text)\n"
        "tell = notices.info\ncode, text = 'c', ''\ntell(code, text)\nnotices.warn(finding.code, text)\n"
        "Notice(level='info', code='d', message=text)"
    )
    expected = [("warning", "a"), ("warning", "b"), ("info", "b"), ("info", "c"), ("warning", None), ("info", "d")]
    assert list(raised_in(source)) == expected


def test_every_code_is_listed_once_at_its_level_and_no_other():
    """Add a new code to schemas/notices.toml, and run `make docs`."""
    rows = [(code, level) for step in listed_notices().values() for code, (level, _means, _do) in step.items()]
    assert [code for code, count in Counter(code for code, _ in rows).items() if count > 1] == []
    assert dict(rows) == raised()
