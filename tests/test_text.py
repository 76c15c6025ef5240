import pytest

from fhn_firedrake.text import decode

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


@pytest.mark.parametrize("word", ["a", "π×²", "−1", "ÄÖÜ", "вход", "入口", "°C ±", "\u200b"])
@pytest.mark.parametrize("encoding", UNICODE)
def test_a_short_file_of_symbols_is_not_taken_for_another_encoding(word, encoding):
    assert decode(f"time,{word}\r\n0,1\r1,1\n".encode(encoding)) == f"time,{word}\n0,1\n1,1\n"


@pytest.mark.parametrize("word", ["°C ±", "€", "“x”", "Sonde ä"])
def test_the_western_code_page(word):
    assert decode(f"time,{word}\n0,1\n".encode("cp1252")) == f"time,{word}\n0,1\n"


def test_any_bytes_give_text():
    assert decode(b"") == ""
    assert "0123456789" in decode(bytes(range(256)))
