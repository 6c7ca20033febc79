"""Code pages and the limits of case files."""

import pytest
from support import CONFIGS, config

from hpcsim import InputError, load_case
from hpcsim.simulation.checks.warnings import input_warnings
from hpcsim.simulation.setup.problem import read_problem


def saved(tmp_path, encoding, name="puller", first_line=""):
    text = (CONFIGS / "triode_rz.toml").read_text().replace('"puller"', f'"{name}"')
    micron = "0.05 mm" if encoding == "cp932" else "50 µm"
    (tmp_path / "a.toml").write_text(f"{first_line}\n{text}".replace("0.05 mm", micron), encoding)
    return load_case(tmp_path / "a.toml")


@pytest.mark.parametrize(
    ("encoding", "name", "first_line"),
    [
        ("cp1251", "puller", "# Извлечение"),
        ("cp932", "puller", "# 引き出し、電極"),
        ("cp1251", "Анод", "# coding: cp1251"),
        ("cp1250", "Łącznik", "# -*- coding: windows-1250 -*-"),
        ("utf-8", "Анод", "# coding: cp1251"),
        ("utf-16-le", "Анод", ""),
    ],
)
def test_what_is_sure_is_read_without_a_word(tmp_path, encoding, name, first_line):
    case = saved(tmp_path, encoding, name, first_line)
    assert (case.electrodes[1].name, case.grid.spacing) == (name, pytest.approx(5e-5))
    assert not case.warnings


def test_spaces_pasted_from_a_web_page(tmp_path):
    text = (CONFIGS / "triode_rz.toml").read_text().replace(" = ", "\xa0=\xa0")
    (tmp_path / "a.toml").write_text(text)
    assert load_case(tmp_path / "a.toml").grid.spacing == pytest.approx(5e-5)


def test_a_western_name_is_read_with_a_warning(tmp_path):
    case = saved(tmp_path, "cp1252", "Blende größer")
    assert case.electrodes[1].name == "Blende größer"
    assert 'Windows-1252, which gives "Blende größer"' in input_warnings(read_problem(case))[0]


@pytest.mark.parametrize(
    ("encoding", "name", "first_line", "read"),
    [
        ("cp1251", "Анод", "", "Àíîä"),
        ("cp1250", "Łącznik", "", "£¹cznik"),
        ("cp1251", "Анод", "# coding: hex", "Àíîä"),
        ("cp1252", "größer", "# coding: utf-8", "größer"),
        ("cp1252", "größer", "# encoding: ANSI", "größer"),
    ],
)
def test_an_unknown_code_page_gives_a_warning(tmp_path, encoding, name, first_line, read):
    case = saved(tmp_path, encoding, name, first_line)
    assert case.electrodes[1].name == read
    assert f'"{read}"; if that is garbled, save it as UTF-8' in case.warnings[0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a = " + "[" * 100_000, "limit of 100 levels"),
        ("a = " + "[" * 101 + "]" * 101, "limit of 100 levels"),
        ("a." * 100_000 + "a = 1", "limit of 100 levels"),
        ("[" + '"a".' * 100_000 + "a]", "limit of 100 levels"),
        ('file = "C:\\Users\\map.txt"', "forward slashes"),
    ],
    ids=range(5),
)
def test_files_that_are_refused(tmp_path, text, words):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match=words):
        load_case(tmp_path / "a.toml")


def test_shapes_nest_up_to_the_limit():
    def nested(depth):
        shape = {"sphere": {"radius": "1 mm"}}
        for _ in range(depth):
            shape = {"union": [shape]}
        return config("einzel_rz") | {"electrode": [{"name": "a", "potential": "0 V", **shape}]}

    assert load_case(nested(45)).resolved().count("union") == 45
    with pytest.raises(InputError, match="limit of 100 levels"):
        load_case(nested(5000))
