import campaign
import pytest

import tuning
from symfb import load_response


@pytest.mark.long
@pytest.mark.timeout(900)
def test_random_faults_on_real_rings_leave_the_beam_in_place(orm):
    """Each kind of event comes on about two of the 22 designs, at a random size and moment."""
    outcomes = campaign.run(orm, 1, "dense", every=11)
    assert set(outcomes) == set(campaign.KINDS)
    for kind, cases in outcomes.items():
        # An open-loop measurement hides a drift: see "What the guards cannot see".
        seen = [one for one in cases if not (kind is campaign.creep and "measuring" in one[0])]
        assert not [one for one in seen if campaign.went_badly(kind, one[1])], kind.__doc__


@pytest.mark.long
def test_a_bpm_comes_back_from_a_glitch_during_the_closing(orm):
    response = load_response(orm / "cls.mat", plane="x")
    trial = campaign.Trial(tuning.tune(response, "dense", loop=campaign.LOOP), 251)
    assert trial.moment == "closing"
    assert not campaign.top_up(trial).false_alarm
