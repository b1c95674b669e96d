import campaign
import pytest


@pytest.mark.long
def test_random_faults_on_real_rings_leave_the_beam_in_place(orm):
    """Each kind of event comes on 4 of the 20 planes, and each plane gets two or three kinds."""
    outcomes = campaign.run(orm, 1, "dense", every=5)
    assert [len(cases) for cases in outcomes.values()] == [4] * 11
    for kind, cases in outcomes.items():
        bad = [(case, it) for case, it in cases if it.moved > 0.02 or any(it[1:])]
        assert not bad, kind.__doc__
