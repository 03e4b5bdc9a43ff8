"""A slice of the generated scripts. `make generated` runs many more."""

import pytest
from generated import is_explained, outcome

pytestmark = pytest.mark.engine("fast")


@pytest.mark.long
@pytest.mark.parametrize("seed", [*range(16), 239, 350])
def test_a_generated_script_is_right_or_refused_for_its_trap(seed):
    verdict, detail = outcome(seed)
    assert verdict == "right" or (verdict != "wrong" and is_explained(seed, detail)), detail
