import pytest

from tests.results_page import table, write_section


def test_only_the_named_section_is_replaced(tmp_path):
    page = tmp_path / "results.md"
    page.write_text("# Results\n<!-- a -->\nold\n<!-- /a -->\nkept\n<!-- ab --><!-- /ab -->\n")
    for _ in range(2):
        write_section("a", table(["Case", "m"], [["x|y", 0.5]]), page)
    assert page.read_text() == (
        "# Results\n<!-- a -->\n\n| Case | m |\n|---|---|\n| x\\|y | 0.5 |\n\n<!-- /a -->\n"
        "kept\n<!-- ab --><!-- /ab -->\n"
    )


@pytest.mark.parametrize("text", ["no markers", "<!-- a --> never closed", "<!-- /a --> <!-- a -->"])
def test_a_page_without_the_section_is_left_as_it_was(tmp_path, text):
    page = tmp_path / "results.md"
    page.write_text(text)
    with pytest.raises(ValueError, match="has no section"):
        write_section("a", "new", page)
    assert page.read_text() == text
