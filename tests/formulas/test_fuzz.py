"""A short run of the fuzzer of formulas and filters."""

import pytest

from benchmarks import fuzz_formulas
from daeron_node.protocol.schema import feature_names
from tests.formulas.tables import patients, shard_of


def test_a_text_is_read_or_refused_and_reaches_nothing_outside():
    assert sum(map(fuzz_formulas.fuzz_once, range(400))) > 30


def test_a_factor_and_the_dots_column_of_numbers_keep_apart():
    schema = shard_of(patients(), formula="cost ~ . + age:C(stage)").schema
    assert {"stage", "age:C(stage)=1"} <= set(feature_names(schema))


@pytest.mark.parametrize(
    "act", [lambda: eval("1"), lambda: __import__("wave"), lambda: open(__file__).close()]
)
def test_the_fuzzer_would_see_code_an_import_or_a_file(act):
    with pytest.raises(AssertionError), fuzz_formulas.nothing_outward():
        act()
