from io import BytesIO

import pytest

from symfb import InputError
from symfb.files import decode_text

UNICODE = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]
FORMS = ['x="{}"', '{{"unit": "{}"}}', "# {}\n1 2\n3 4\n", "1.25,2.5\n" * 9999 + "# {}"]


@pytest.mark.parametrize("form", FORMS, ids=range(len(FORMS)))
@pytest.mark.parametrize("sign", ["µ", "°", "20 °C", "€", "Zoë"])
def test_a_lone_sign_survives_every_encoding(form, sign):
    text = "# " + form.format(sign)
    saved = [(mark + text).encode(name) for name in UNICODE for mark in ("", "\ufeff")]
    for data in [*saved, text.encode("cp1252")]:
        assert decode_text(BytesIO(data)) == text


def test_a_comment_in_another_encoding_leaves_the_rest_whole(caplog):
    assert decode_text(BytesIO("# 軌道、\r\n1 2\r".encode("shift-jis"))).endswith("\n1 2\n")
    assert not caplog.records


def test_nothing_is_empty_text_and_zeros_are_none():
    assert decode_text(BytesIO(b"")) == decode_text(BytesIO(b"\xef\xbb\xbf")) == ""
    with pytest.raises(InputError, match="not a text file"):
        decode_text(BytesIO(b"abcd\0\0\0\0"))
