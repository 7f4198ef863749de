import pytest
from hypothesis import given
from hypothesis import strategies as st

from rollout_worker.promql import join_selector, required_selectors, split_matchers, split_selector


@given(st.text(st.characters(codec="utf-8")))
def test_any_label_value_stays_one_value(value):
    matchers = [("job", "=", value), ("code", "!=", "200")]
    assert split_selector(join_selector("requests_total", matchers)) == ("requests_total", matchers)


@pytest.mark.parametrize("text", [r'a=~"5\\d+"', r"a=~`5\d+`", r"{ a =~ '5\\d+', }"])
def test_every_kind_of_quote_gives_the_same_matcher(text):
    assert split_matchers(text) == [("a", "=~", r"5\d+")]


def test_a_query_rests_on_its_selectors_unless_it_answers_without_them():
    assert required_selectors('sum(rate(a{x="1"}[5m])) / topk(2, b)') == ['a{x="1"}', "b{}"]
    assert required_selectors("sum(a) or vector(0)") == []


@given(
    st.lists(
        st.sampled_from([*"(){}[]\"`'\\,=~!#@:. ", "sum", "by", "up", "5m", "1e999", "offset", "or", "é"])
    )
)
def test_any_text_is_parsed_or_refused(pieces):
    try:
        name, matchers = split_selector("".join(pieces))
    except ValueError as error:
        assert str(error)
    else:
        assert split_selector(join_selector(name, matchers)) == (name, matchers)
