"""A program written against any release keeps working."""

import json

import pytest

from tests.promises.record import HERE, interface


@pytest.mark.parametrize(
    "path", sorted(HERE.glob("*/interface.json")), ids=lambda path: path.parent.name
)
def test_released_names_keep_their_parameters_defaults_and_flags(path):
    today = interface()
    for name, released in json.loads(path.read_text()).items():
        assert {key: today[name].get(key) for key in released} == released, name
        added = [value for key, value in today[name].items() if key not in released]
        assert not any(value.startswith("required") for value in added), name
