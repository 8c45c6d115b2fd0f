import pytest

from plantwide.errors import InputError
from plantwide.files import decode, read_text, write_atomically

WESTERN = "Température,Größe\n20 °C,5 m³\n"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *((WESTERN, name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252")),
        *((WESTERN, name) for name in ("utf-16-le", "utf-16-be")),
        ("Время;Расход сырья на входе в колонну;Температура верха колонны\n", "cp1251"),
        ("時刻,原料の流量,塔頂の温度,バルブの開度を記録したデータです\n", "cp932"),
    ],
)
def test_text_is_read_in_any_encoding(tmp_path, text, encoding):
    (tmp_path / "a").write_bytes(text.encode(encoding))
    assert read_text(tmp_path / "a") == text


def test_line_ends_become_plain():
    assert decode(b"a\r\nb\rc\n", "it") == ("a\nb\nc\n", "")


def test_a_stray_byte_does_not_spoil_utf8():
    assert decode("Größe ".encode() + b"caf\xe9", "it").text == "Größe café"


def test_a_guess_is_reported_and_a_given_encoding_is_obeyed():
    assert decode(b"\xb0C", "it") == ("°C", "cp1252")
    assert decode("Průtok".encode("cp1250"), "it", "cp1250") == ("Průtok", "")


@pytest.mark.parametrize(
    ("encoding", "message"), [("utf-8", "a.csv is not text in utf-8"), ("cp1215", "did you mean")]
)
def test_a_wrong_encoding_is_refused(encoding, message):
    with pytest.raises(InputError, match=message):
        decode(b"\xb0C", "a.csv", encoding)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"cannot read .*absent"):
        read_text(tmp_path / "absent")


def test_writing_replaces_the_file_and_leaves_no_draft(tmp_path):
    path = tmp_path / "new" / "a"
    write_atomically(path, b"old")
    write_atomically(path, b"new")
    assert path.read_bytes() == b"new"
    assert list(path.parent.iterdir()) == [path]
