import pytest

from roadrisk.schemas.errors import ConfigurationError
from roadrisk.schemas.settings.load import load_settings
from roadrisk.schemas.text import decode


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("cell", ["São José", "45°", "\u00a0", "ÑÁ", "½", "£9", 'encoding = "cp1252" é'])
def test_a_table_full_of_symbols_is_still_text(cell, encoding):
    text = "a,b\n" + f"{cell},{cell}\n" * 50
    assert decode(text.encode(encoding)) == text


def test_a_byte_order_mark_overrules_the_configured_encoding():
    assert decode("Łódź".encode("utf-8-sig"), "cp1250") == decode("Łódź".encode("cp1250"), "cp1250") == "Łódź"


def test_a_configuration_in_another_code_page_is_refused(tmp_path):
    (tmp_path / "roadrisk.toml").write_text('[network]\nname = "Новгород"', encoding="cp1251")
    with pytest.raises(ConfigurationError, match=r"(?s)line 2.*UTF-8"):
        load_settings(tmp_path, None)
