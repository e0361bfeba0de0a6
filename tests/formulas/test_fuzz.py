"""A short run of the fuzzer of formulas and filters."""

import pytest

from benchmarks import fuzz_formulas


def test_a_text_is_read_or_refused_and_reaches_nothing_outside():
    assert sum(map(fuzz_formulas.fuzz_once, range(600))) > 40


@pytest.mark.parametrize(
    "act", [lambda: eval("1"), lambda: __import__("wave"), lambda: open(__file__).close()]
)
def test_the_fuzzer_would_see_code_an_import_or_a_file(act):
    with pytest.raises(AssertionError), fuzz_formulas.nothing_outward():
        act()
