import array
import json
import re

import pytest
from conftest import ROOT, SEED
from hypothesis import given, seed
from hypothesis import strategies as st

import tuplespace as ts

LINES = (ROOT / "tests/tuples/matching-cases.jsonl").read_bytes().splitlines()
CASES = [json.loads(line) for line in LINES]
NUMBER = r"-?(?:inf|nan|\d+(?:\.\d+)?(?:e[-+]?\d+)?)"
TOKEN = re.compile(
    rf'x?"(?:\\.|[^"\\])*"|/(?:\\.|[^/\\])*/|f64\[.*?\]|(?:{NUMBER})?\.\.=?(?:{NUMBER})?|{NUMBER}'
    r"|\?\w*|\w+|\S"
)
WORDS = {"null": None, "true": True, "false": False, "?": ts.ANY, "?null": type(None)}
WORDS |= {f"?{kind.__name__}": kind for kind in (bool, int, float, str, bytes, tuple)}
WORDS |= {"?map": dict, "?floats": array.array}


def number(text):
    return None if not text else int(text) if text.lstrip("-").isdigit() else float(text)


def as_python(text):
    """The text form as a Python programmer would write it, made without the library's parser."""
    tokens = TOKEN.findall(text)[::-1]

    def until(closer, read):
        while tokens[-1] != closer:
            yield read()
            if tokens[-1] == ",":
                tokens.pop()
        tokens.pop()

    def entry():
        key, _ = option(), tokens.pop()
        return key, field()

    def field():
        options = [option()]
        while tokens and tokens[-1] == "|":
            tokens.pop()
            options.append(option())
        return ts.one_of(*options) if len(options) > 1 else options[0]

    def option():
        token = tokens.pop()
        if token in WORDS:
            return WORDS[token]
        match token[0]:
            case "(":
                return tuple(until(")", field))
            case "{":
                return dict(until("}", entry))
            case '"':
                return json.loads(token)
            case "x":
                return bytes.fromhex(token[2:-1])
            case "/":
                return re.compile(token[1:-1])
            case "f":
                return array.array("d", map(float, re.findall(NUMBER, token[4:])))
        if ".." not in token:
            return number(token)
        low, high = map(number, re.split(r"\.\.=?", token))
        if isinstance(low, int) and isinstance(high, int) and "=" not in token:
            return range(low, high)
        return ts.between(low, high, inclusive="=" in token)

    return field()


def disagreements(space, cases):
    for case in cases:
        space.out(as_python(case["tuple"]))
        if (space.rdp(as_python(case["template"])) is not None) != case["matches"]:
            yield case
        space.in_(timeout=0)


def test_the_cases_that_rinda_answered_agree(space):
    assert len(CASES) == 300
    assert list(disagreements(space, CASES)) == []


def test_a_wrong_answer_would_be_noticed():
    flipped = [case | {"matches": not case["matches"]} for case in CASES]
    assert list(disagreements(ts.Space(), flipped)) == flipped


def test_python_and_the_text_form_make_the_same_templates():
    # A regex may be spelt otherwise.
    for case in (case for case in CASES if "/" not in case["template"]):
        assert ts.Template(as_python(case["template"])) == ts.Template.parse(case["template"])


@pytest.mark.parametrize(
    ("field", "matching", "others"),
    [
        (int, [0, -1], [True, 1.0, "1"]),
        (1, [1], [True, 1.0]),
        (list, [[1], ()], ["a"]),
        (object, [None, 1], []),
        (int | None, [1, None], ["a"]),
        ({"a", "b"}, ["a", "b"], ["c"]),
        (range(1, 3), [1, 2], [0, 3, 1.0]),
        (ts.between(0.5, None), [0.5, 9e9], [0.4, 1]),
        (ts.between(None, 2, inclusive=True), [2], [3]),
        ({"k": int}, [{"k": 1}], [{"k": 1, "l": 2}, {"k": "a"}]),
        (ts.Template(int, ts.ANY), [(1, 2)], [(1,)]),
        (re.compile("^A.b", re.IGNORECASE | re.DOTALL), ["a\nbc"], ["ba.b", b"a.b"]),
    ],
)
def test_a_field_matches_what_it_says(field, matching, others):
    template = ts.Template("v", field)
    assert [each for each in matching + others if template.matches(("v", each))] == matching


@pytest.mark.parametrize(
    "regex",
    [r"a$", r"(?m)a$", r"a\Z", r"\<a\>", r"[[]a", r"[]a]", r"[^]a]", r"[a&b]", r"[$]", r"\é"]
    + [r"(?x) a [ ] \# b  # a comment [", re.escape("a &#~ ]-"), r"\d+\b", r"^(a|\n)*$"],
)
@pytest.mark.filterwarnings("ignore:Possible nested set")
@seed(SEED)
@given(text=st.text("ab1 \n<>[]&#~$é-", max_size=8) | st.sampled_from(["a #b", "<a>", "a &#~ ]-"]))
def test_a_regex_finds_what_python_finds(regex, text):
    compiled = re.compile(regex)
    assert ts.Template(compiled).matches([text]) == bool(compiled.search(text))


@pytest.mark.parametrize(
    ("make", "error", "cause"),
    [
        (lambda: re.compile("a(?=b)"), ts.Invalid, "look-around"),
        (lambda: re.compile("a++"), ts.Invalid, "possessive"),
        (lambda: re.compile(r"\d", re.ASCII), ts.Invalid, "re.ASCII"),
        (lambda: re.compile(b"a"), TypeError, "regex of text"),
        (lambda: range(0, 9, 2), TypeError, "step 1"),
        (lambda: complex, TypeError, "complex"),
        (lambda: list[int], TypeError, "list"),
        (lambda: ts.between(0, 0.5), TypeError, "both ints or both floats"),
        (lambda: ts.Template.parse("(1"), ts.Invalid, "column 3"),
    ],
)
def test_what_no_template_can_say_is_refused(make, error, cause):
    with pytest.raises(error, match=cause):
        ts.Template("v", make())
