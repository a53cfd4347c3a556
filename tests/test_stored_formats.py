"""Folders written by earlier releases still open and resume. They hold a slab in vitro."""

import shutil

import numpy as np
import pytest
from launching import ROOT

import femtumor


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/stored/*.toml")), ids=lambda p: p.stem)
def test_a_stored_folder_opens_and_resumes(path, tmp_path):
    folder = shutil.copytree(path.with_suffix(""), tmp_path / "results")
    assert femtumor.Results(folder).times == [0, 0.5]
    case = femtumor.Case.from_file(path, ["time.end=1"])
    results = femtumor.Simulation(case, folder, resume=True).run()
    assert results.times == [0, 0.5, 1]
    for t in results.times:
        radius = results.volumes @ results.field("proliferating", t) / 2
        assert np.sinh(radius) == pytest.approx(np.exp(t) * np.sinh(1), rel=0.005)
