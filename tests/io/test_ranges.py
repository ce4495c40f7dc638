import pytest
from hypothesis import given
from hypothesis import strategies as st

from stc.errors import InputError
from stc.io.ranges import parse_sections


@pytest.mark.parametrize(
    ("text", "indices"),
    [(3, [2]), ("28-30", [27, 28, 29]), ("5-7, 1,6", [0, 4, 5, 6]), ([1, "3-4"], [0, 2, 3])],
)
def test_ranges_count_from_one(text, indices):
    assert parse_sections(text, 30) == indices


@pytest.mark.parametrize("text", [0, -1, 31, "7-5", "", "1-", "a", 1.5, "1-" + "9" * 5000])
def test_bad_ranges(text):
    with pytest.raises(InputError, match="sections="):
        parse_sections(text, 30)


@given(st.text("0123,- ", max_size=9) | st.text(max_size=9))
def test_any_text_gives_sections_or_a_clear_error(text):
    try:
        indices = parse_sections(text, 30)
    except InputError as error:
        assert str(error).startswith("sections=")
    else:
        assert indices and indices == sorted(set(indices) & set(range(30)))
