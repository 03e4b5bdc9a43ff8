"""Where the discrepancy goes does not depend on how a script is spelled."""

import pytest
from generated import Script, errors, record

from firedrake_hdsa import HDSAWarning

pytestmark = pytest.mark.engine("fast")

PLAIN = {
    **dict.fromkeys(("boundary", "trap")),
    **{"before": [], "after": [], "equation": "linear", "spelling": "a == L", "scale": 1.0},
    **{"solver": "lu", "times": 1, "control": "source", "rebind": False, "observe": "all"},
    **{"state": "bare", "direct": True, "objective": "sum", "sign": 1.0, "then": "nothing"},
}
SPELLINGS = {
    "one filter on both": {"before": [("filter", "new")], "after": [("filter", "new")]},
    "the same, scaled": {"before": [("filter", "new")], "after": [("scaled filter", "new")]},
    "a work Function used twice": {"before": [("filter", "work")], "after": [("load", "work")]},
    "the same, pinned": {
        "before": [("filter", "work")],
        "after": [("load", "work")],
        "state": "pinned",
    },
    "a filter with the state's equation": {"equation": "filter", "after": [("filter", "new")]},
    "a filter at each step": {
        "times": 3,
        "rebind": True,
        "scale": "each step",
        "after": [("filter", "work")],
    },
    "later steps in one Function": {"times": 3, "observe": "first listed", "state": "pinned"},
    "in new Functions, scaled": {
        "times": 3,
        "observe": "first listed",
        "state": "pinned",
        "rebind": True,
        "scale": "each step",
    },
}


def script(**changes):
    made = Script(0)
    vars(made).update(PLAIN, **changes)
    return made


@pytest.mark.filterwarnings("ignore:.*far from stationary")
@pytest.mark.parametrize("name", SPELLINGS)
def test_the_discrepancy_passes_through_filters_but_not_into_later_steps(name):
    made = script(**SPELLINGS[name])
    assert (errors(made, *record(made)) < [1e-9, 1e-5, 1e-5, 1e-9, 1e-9]).all()


@pytest.mark.filterwarnings("ignore:.*far from stationary")
def test_a_step_that_may_as_well_be_a_filter_says_how_to_decide():
    made = script(times=2, observe="first listed", state="pinned", rebind=True, control="initial")
    with pytest.warns(HDSAWarning, match="later time step.*list it too.*pass the Function itself"):
        assert (errors(made, *record(made)) < [1e-9, 1e-5, 1e-5, 1e-9, 1e-9]).all()
