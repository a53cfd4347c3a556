"""Case files as people save them, and overrides from the command line."""

import math
import re

import pytest

from femtumor import Case, FemtumorError
from femtumor.case import output_times

TEXT = """\
# Tumeur près du cœur, en µm
[mesh]
file = "meshes/organ.geo"
size = 0.05
[model]
m = inf
[nutrient]
kind = "in_vivo"
exchange = 1
[initial]
density = '''0.9 *
   (r < 0.5)'''
[regions."grey matter"]
growth = 0
[time]
end = 2
[output]
times = [0, 1, 2]
"""


@pytest.fixture
def load(tmp_path):
    (tmp_path / "meshes").mkdir()
    for name in ("organ.geo", "tumour.geo", "rén.geo"):
        (tmp_path / "meshes" / name).touch()

    def load(text=TEXT, *overrides, encoding="utf-8"):
        (tmp_path / "case.toml").write_bytes(text.encode(encoding))
        return Case.from_file(tmp_path / "case.toml", overrides)

    return load


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252", "mac-roman"]
)
def test_encodings_and_line_ends_give_the_same_case(load, encoding, newline):
    assert load(TEXT.replace("\n", newline), encoding=encoding) == load()


@pytest.mark.parametrize("spelling", ["inf", '"inf"', '"Inf"', '"infinity"', '"∞"'])
def test_spellings_of_infinity(load, spelling):
    assert load(TEXT.replace("inf", spelling)).model.m == math.inf


@pytest.mark.parametrize(
    ("spelling", "name"),
    [
        (r"'meshes\organ.geo'", "organ.geo"),
        (r'".\\meshes\\organ.geo"', "organ.geo"),
        (r'"meshes\tumour.geo"', "tumour.geo"),
        ('"meshes/re\N{COMBINING ACUTE ACCENT}n.geo"', "rén.geo"),
    ],
)
def test_paths_from_windows_and_macos(load, tmp_path, spelling, name):
    case = load(TEXT.replace('"meshes/organ.geo"', spelling))
    assert case.mesh.file == tmp_path / "meshes" / name


def test_a_code_page_is_not_guessed_where_it_matters(load):
    with pytest.raises(FemtumorError, match=r"line 3: .*Save the file as UTF-8"):
        load(TEXT.replace("organ", "rén"), encoding="cp1252")


@pytest.mark.parametrize(
    ("old", "new", "mend"),
    [
        ("0.05", "0,05", "with a decimal point"),
        ("0.05", ".05", "a digit on both sides"),
        ('"in_vivo"', "in_vivo", "in quotes"),
        ('"in_vivo"', "“in_vivo”", "straight quotes"),
        ("meshes/", "meshes\\", "write / for each backslash"),
        ('"grey matter"', "grey matter", "Quote such a name"),
        ("end = 2", "end = 2\nend = 3", "once"),
    ],
)
def test_a_slip_of_syntax_gets_its_line_and_its_mend(load, old, new, mend):
    with pytest.raises(FemtumorError, match=rf"case.toml is not valid TOML.*line \d+.*{mend}"):
        load(TEXT.replace(old, new))


def test_files_that_are_no_case(load, tmp_path):
    load()
    with pytest.raises(FemtumorError, match=re.escape('Did you mean "case.toml"?')):
        Case.from_file(tmp_path / "csae.toml")
    with pytest.raises(FemtumorError, match="not a case file"):
        Case.from_file(tmp_path / "meshes/organ.geo")
    with pytest.raises(FemtumorError, match="at most 1,000,000 bytes"):
        load(TEXT + "#" * 10**6)


def test_overrides(load):
    case = load(
        TEXT,
        "model.m = 3",
        "model.growth=(p<=1)-p",
        "regions.grey matter.mobility=0.1",
        "boundaries.2.kind=open",
        "solver.ksp_rtol=1e-9",
        "output.every=0.5",
        "initial.region=[1, 'core']",
    )
    assert case.model.m == 3
    assert case.model.growth({"p": 0.25}, 1) == [0.75]
    assert case.regions["grey matter"].mobility.constant == 0.1
    assert case.regions["grey matter"].growth.constant == 0
    assert (case.boundaries["2"].kind, case.solver) == ("open", {"ksp_rtol": 1e-9})
    assert output_times(case) == [0, 0.5, 1, 1.5, 2]
    assert (case.initial.region, case.initial.density) == (("1", "core"), None)


@pytest.mark.parametrize("override", ["time.end", "end=3", "time.end="])
def test_a_malformed_override_is_shown(load, override):
    with pytest.raises(FemtumorError, match=re.escape(f'"{override}". Write section.key=value')):
        load(TEXT, override)


def test_an_earlier_end_drops_later_outputs_with_a_warning(load, caplog):
    assert output_times(load(TEXT, "time.end=1.5")) == [0, 1, 1.5]
    assert caplog.messages == ["output.times past time.end = 1.5 are dropped: [2]."]


def test_switching_a_template_to_in_vitro_only_warns(load, caplog):
    assert load(TEXT.replace("in_vivo", "in_vitro")).nutrient.kind == "in_vitro"
    assert caplog.messages == ['No effect with nutrient.kind = "in_vitro": nutrient.exchange.']
