import campaign
import pytest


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
