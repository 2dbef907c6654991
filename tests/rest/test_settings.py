import json
import re
import tomllib
from dataclasses import asdict
from pathlib import Path

import pytest

from pwavedb.analysis.settings import Settings
from pwavedb.analysis.settings_parser import parse_settings

PAGE = Path(__file__).parents[2] / "docs" / "settings.md"


def refusal(text):
    with pytest.raises(ValueError, match=r"\.|\?") as caught:
        parse_settings(tomllib.loads(text))
    return str(caught.value)


def test_the_defaults_are_the_papers():
    settings = parse_settings({})
    filters, variability = settings.filters, settings.variability
    assert (filters.highpass_hz, filters.highpass_order, filters.lowpass_hz) == (0.5, 4, 80)
    assert (variability.alignment_lead, variability.template_beats) == ("II", 20)


def test_a_file_changes_what_it_names_and_stored_settings_read_back_the_same():
    settings = parse_settings(tomllib.loads("[filters]\nlowpass_hz = 40\nmains = 60"))
    assert (settings.filters.lowpass_hz, settings.filters.mains) == (40, 60)
    assert settings.variability == Settings().variability
    assert parse_settings(json.loads(settings.as_json())) == settings


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("[filter]\nmains = 50", "Did you mean 'filters'?"),
        ("[filters]\nlowpas_hz = 40", "Did you mean 'lowpass_hz'"),
        ("lowpass_hz = 40", "It belongs under [filters]."),
        ("[filters]\nbaseline = 'line'", "It belongs under [variability]."),
        ("filters = 3", "filters is a section"),
        ("[filters]\nlowpass_hz = -1", "filters.lowpass_hz is -1, but should be greater"),
        ("[filters]\nlowpass_hz = nan", "filters.lowpass_hz is nan"),
        ("[variability]\ntemplate_beats = true", "should be a valid integer"),
        ("[variability]\nbaseline = 'lin'", "'none', 'before' or 'line'"),
    ],
)
def test_a_wrong_setting_is_refused_with_the_way_out(text, expected):
    assert expected in refusal(text)


def test_the_docs_list_every_setting_with_its_default():
    listed = {}
    for section, body in re.findall(
        r"^## \[(\w+)\]$(.*?)(?=^## |\Z)", PAGE.read_text(), re.M | re.S
    ):
        rows = re.findall(r"^\| `(\w+)` \| (?:`(.+?)`|unset) \|", body, re.M)
        listed[section] = {n: tomllib.loads(f"x = {v}")["x"] if v else None for n, v in rows}
    assert listed == asdict(Settings())
