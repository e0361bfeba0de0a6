"""Every way of giving a setting follows from its one declaration."""

import json

import pytest

from daeron.api.options import read_keywords
from daeron.cli import flags
from daeron.cli.parser import parse
from daeron_node.errors import InputError
from daeron_node.protocol.checks import check_settings
from daeron_node.protocol.settings import FIELDS, GIVEN_FIELDS, Settings, differences

RELEASED_ORDER = (
    "target loss quantile huber_delta l1 l2 intercept constraint columns drop text method memory buffer "
    "average step step_rule tau horizon lipschitz radius agents topology tol max_rounds min_nodes timeout "
    "links require keep_departed weights offset exposure reference errors holdout tune"
)


def another_value(field):
    if field.setting.choices:
        return next(choice for choice in field.setting.choices if choice != field.default)
    if field.kind is bool:
        return not field.default
    if field.kind is tuple:
        return ("a=b",)
    return {int: 3, float: 0.25, str: "y ~ x" if field.name == "formula" else "ring"}[field.kind]


@pytest.mark.parametrize("field", GIVEN_FIELDS.values(), ids=GIVEN_FIELDS)
def test_flag_job_file_environment_and_keyword_agree(field, tmp_path, monkeypatch):
    for module in ("daeron.cli.flags", "daeron.api.options"):  # a lone value may clash with the defaults
        monkeypatch.setattr(f"{module}.check_settings", lambda settings: None)
    value = another_value(field)
    expected = Settings()._replace(**{field.name: value})
    words = [] if field.kind is bool else [value[0] if field.kind is tuple else str(value)]
    job = tmp_path / "job.toml"
    job.write_text(f"{field.name} = {json.dumps(value)}")

    assert read_keywords({field.name: value})[0] == expected
    assert flags.settings_from(parse(["run", field.flag, *words])[1]) == expected
    assert flags.settings_from(parse(["run", "--job", str(job)])[1]) == expected
    monkeypatch.setenv("DAERON" + field.flag[1:].upper().replace("-", "_"), words[0] if words else "yes")
    assert flags.settings_from(parse(["run"])[1]) == expected
    assert bool(differences(Settings(), expected)) == field.setting.defines_job


@pytest.mark.parametrize("name", [name for name, field in FIELDS.items() if field.kind in (int, float)])
@pytest.mark.parametrize("value", [-1, float("inf"), float("nan")])
def test_every_number_has_a_range(name, value):
    with pytest.raises(InputError, match=f"{FIELDS[name].flag} must be between"):
        check_settings(Settings()._replace(**{name: value}))


def test_stored_settings_keep_their_positions():
    released = tuple(RELEASED_ORDER.split())
    assert Settings._fields[: len(released)] == released
