"""A design on its way between the IOC and its tuning process."""

from dataclasses import replace

import pytest
from staged_bench import whole_design

from symfb import Design
from symfb.errors import UnstableDesignError


def test_a_design_that_is_stable_together_has_the_certificates_of_the_whole_test():
    design = whole_design()
    assert Design(design.stages, _stable_together=True).certificates() == design.certificates()


def test_each_of_its_stages_is_still_tested():
    *arrays, rf = whole_design().stages
    reversed_rf = replace(rf, gain=replace(rf.gain, values=-rf.gain.values))
    with pytest.raises(UnstableDesignError, match="pole of magnitude"):
        Design((*arrays, reversed_rf), _stable_together=True)
