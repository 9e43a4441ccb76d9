"""The report's page in a real browser, at the width of a phone and of a desktop."""

import numpy as np
import pytest
from batches import batch
from browser import CHROMIUM, measured

import dpdm_mpi

pytestmark = [
    pytest.mark.slow,
    pytest.mark.timeout(300),
    pytest.mark.skipif(not CHROMIUM, reason="there is no chromium on the PATH; Debian's package has it"),
]

PHONE, DESKTOP = 360, 1280
CAPTIONS = {
    "comparison": {"Costs to reach the tolerance of 1e-05", "Tuning", "Convergence"},
    "fit": {"Coefficients", "Mean scores", "Mean scores at each site"},
    "cv": {"The choice of the penalty", "Cross-validation", "Coefficients"},
}
# Style sheets that spoil the page, each with the measurement that must notice.
FAULTS = {
    "th, td { white-space: normal; overflow-wrap: anywhere }": "broken",
    "th, td { white-space: normal }": "broken",  # Then a line can still end at a hyphen.
    "h3 { width: 1px; overflow-wrap: normal } .word { white-space: normal }": "broken_prose",
    ".box { overflow-x: visible }": "overflow",
    ".box { overflow-x: hidden }": "cut_off",
}


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    folder = tmp_path_factory.mktemp("browser")
    data = "a_file_whose_name_is_much_too_long_for_one_line_of_a_phone_to_hold.csv"
    rows = np.random.default_rng(0).normal(size=(40, 3)) * [1e4, 1, 1e-3]
    header = "annual_mileage_reported_by_the_customer,engine-size,cost"
    np.savetxt(folder / data, rows, delimiter=",", header=header, comments="")
    problem = f"--data {data} --label cost --problem ridge --intercept"
    small = "--dim 4 --cond 3 --tol 1e-5 --tune 2 --seeds 2"
    ran = batch(
        2,
        folder,
        comparison=f"compare {small} --methods dpdm,dpdm-edge,central-lbfgs --out comparison",
        fit=f"{problem} --reg 0 --standard-errors model --out fit",
        cv=f"cv {problem} --reg 0.1,10 --folds 2 --out cv",
    )
    pages = {}
    for name, result in ran.items():
        assert result.code == 0, result
        text = dpdm_mpi.report(folder / name, panels="iterations", dpi=40).read_text("utf-8")
        pages |= {(name, width): (text, width) for width in (PHONE, DESKTOP)}
    sound = pages["comparison", PHONE][0]
    pages |= {fault: (sound.replace("</style>", f"{fault}</style>"), PHONE) for fault in FAULTS}
    return measured(pages, folder)


@pytest.mark.parametrize("width", [PHONE, DESKTOP])
@pytest.mark.parametrize("name", CAPTIONS)
def test_no_word_is_broken_and_only_boxes_scroll_sideways(seen, name, width):
    page = seen[name, width]
    assert CAPTIONS[name] <= set(page["captions"])
    assert page["images"] and all(page["images"])
    assert (page["broken"], page["overflow"], page["cut_off"]) == ([], 0, 0)
    # Only the name of the data file may break, since no line can hold it.
    assert all(word.startswith("a_file_whose") for word in page["broken_prose"])
    if width == PHONE:
        assert page["scrolled"] > 0


@pytest.mark.parametrize("fault", FAULTS)
def test_a_spoiled_page_is_noticed(seen, fault):
    assert seen[fault][FAULTS[fault]]
