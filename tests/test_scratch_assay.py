import json
import runpy

import numpy as np
from support import ROOT


def test_the_table_is_what_its_script_makes_and_the_example_recovers_the_truth(cli, capsys):
    truth = runpy.run_path(ROOT / "configs/scratch_assay.py")["TRUTH"]
    made = np.loadtxt(capsys.readouterr().out.splitlines()[3:], delimiter=",")
    assert made.min() == 0
    assert cli("init", "scratch_assay").code == 0
    np.testing.assert_allclose(
        np.loadtxt("scratch_assay.csv", delimiter=",", skiprows=3, encoding="utf-8"), made, atol=0.011
    )
    facts = json.loads(cli("bridge", "scratch_assay.yaml", "--json", "-j", 1).out)
    assert facts["converged"]
    assert facts["fit"]["agrees"]
    for name, value in truth.items():
        assert abs(facts["parameters"][name]["mean"] - value) < 3 * facts["parameters"][name]["sd"], name
