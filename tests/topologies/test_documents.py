import json
import re
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from topologies.documents import parse_document, read_document, read_text


def value(text):
    return parse_document(f"# settings\nkey: {text}", "f.yaml").mapping()["key"]


def plain(node):
    if node.is_mapping:
        return {key: plain(child) for key, child in node.mapping().items()}
    return [plain(item) for item in node.items()] if node.is_list else node.content


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_text_is_the_same_however_it_was_saved(tmp_path, encoding, newline):
    path = tmp_path / "f"
    path.write_bytes(f"a: Zürich{newline}b: 2{newline}".encode(encoding))
    assert read_text(path) == "a: Zürich\nb: 2\n"


def test_xml_may_declare_a_legacy_encoding(tmp_path):
    path = tmp_path / "f"
    path.write_bytes('<?xml version="1.0" encoding="ISO-8859-1"?><a>ü</a>'.encode("latin-1"))
    assert read_text(path).endswith("<a>ü</a>")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("a: 1\nb: ü".encode("cp1252"), "line 2: byte 0xfc is not UTF-8 text; save the file as"),
        (b"PK\x03\x04\0\0", "not a text file"),
        (b"\x1f\x8b\x08\0\0\0", "if it is compressed, unpack it"),
        (b'<?xml version="1.0" encoding="klingon"?>', "unknown encoding"),
        (b"x" * 101, "larger than the limit"),
    ],
)
def test_unreadable_text_names_the_cause(tmp_path, data, message):
    path = tmp_path / "f"
    path.write_bytes(data)
    with pytest.raises(ValueError, match=message):
        read_text(path, limit_bytes=100)


def test_a_missing_file_is_bad_input(tmp_path):
    with pytest.raises(ValueError, match=r"gone\.yaml: cannot be read: No such file"):
        read_document(tmp_path / "gone.yaml")


def test_yaml_1_1_does_not_reinterpret_scalars():
    assert [value(text).text() for text in ("no", "1:30", "1.10", "'null'")] == [
        "no", "1:30", "1.10", "null",
    ]  # fmt: skip
    assert value("010").integer() == 10
    assert value("0x2e").integer() == 46
    assert value("1e3").number() == 1000
    assert value("No").flag() is False
    assert value("UDP").choice(["tcp", "udp"]) == "udp"
    assert (value("2 Mbps").rate(), value("10B").size(), value("5ms").time()) == (2e6, 80, 0.005)


@pytest.mark.parametrize(
    ("text", "read", "message"),
    [
        ("1:30", lambda v: v.integer(), "expected a whole number, found '1:30'"),
        ("70000", lambda v: v.integer(0, 65535), "expected at most 65535"),
        ("-1", lambda v: v.number(minimum=0), "expected at least 0"),
        (".nan", lambda v: v.number(), "expected a number"),
        ("1e999", lambda v: v.number(), "expected a number"),
        ("maybe", lambda v: v.flag(), "expected true or false"),
        ("50", lambda v: v.time(), "'50' is not a clear time"),
        ("", lambda v: v.text(), "expected a single value, found nothing"),
        ("{a: 1}", lambda v: v.items(), "expected a list, found a mapping"),
        ("[1]", lambda v: v.mapping(), "expected a mapping"),
        ("{}", lambda v: v.fields(["rate"]), "'rate' is missing"),
    ],
)
def test_errors_name_file_line_and_key(text, read, message):
    with pytest.raises(ValueError, match=re.escape(f"f.yaml, line 2: key: {message}")):
        read(value(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rate: 1\nrate: 2", "line 2: key 'rate' is repeated; it is also on line 1"),
        ("\nraet: 1", "line 2: unknown key 'raet'; did you mean 'rate'"),
        ("rate:\n\t- 1", "line 2: indent with spaces"),
        ("```yaml\nrate: 1\n```", "line 1: remove the ```"),
        ("a:\xa01\nrate: 2", "line 1: replace the no-break space"),
        ("rate: [1,\n\n  2", "that starts on line 1"),
        ("rate: 1\n---\nrate: 2", "line 3: a second document"),
        ("rate: &loop [*loop]", r"\*loop has no complete &loop"),
        ("rate: 1\n\x07", r"line 2: '\\x07' is not allowed"),
        pytest.param("[" * 60, "nested more than", id="deep"),
    ],
)
def test_bad_documents(text, message):
    with pytest.raises(ValueError, match=message):
        parse_document(text, "f.yaml").fields(optional=["rate"])


def test_an_alias_bomb_is_refused():
    levels = [f"l{n}: &l{n} [{', '.join([f'*l{n - 1}'] * 10)}]" for n in range(1, 30)]
    with pytest.raises(ValueError, match="with aliases expanded"):
        parse_document("\n".join(["l0: &l0 x", *levels]), "f.yaml")


def test_merged_defaults_yield_to_own_keys():
    top = parse_document("a: &base {x: 1, y: 2}\nb: {<<: *base, y: 3}", "f.yaml")
    assert plain(top)["b"] == {"x": "1", "y": "3"}


@given(
    st.recursive(
        st.none() | st.text(max_size=8),
        lambda inner: st.lists(inner) | st.dictionaries(st.text("ab\\é😀", max_size=3), inner),
        max_leaves=8,
    ),
    st.sampled_from([None, 2, "\t"]),
)
def test_json_reads_as_written(document, indent):
    assert plain(parse_document(json.dumps(document, indent=indent), "f.json")) == document


def test_importing_stays_light():
    code = (
        "import sys, topologies.documents; print({'numba','scipy','matplotlib'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
