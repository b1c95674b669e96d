"""A test's slow cases carry the mark `long`, and a few quick ones stay for every run."""

import pytest
from hypothesis import given, settings


def long_except(values, *quick):
    """For `parametrize`. A case with several arguments is a tuple."""
    return [
        value
        if value in quick
        else pytest.param(*value if isinstance(value, tuple) else [value], marks=pytest.mark.long)
        for value in values
    ]


def given_few_or_many(few, many, *strategies):
    """As `given`, with a quick case of `few` examples and a long one of `many`."""

    def decorate(check):
        @pytest.mark.parametrize("examples", long_except([few, many], few))
        def test(examples):
            settings(max_examples=examples)(given(*strategies)(check))()

        return test

    return decorate


# The slowest of the long tests, for which .ci/run has no time.
THOROUGH = (
    "test_virtac.py::test_from_a_matrix_and_patterns",
    "test_virtac.py::test_from_a_device_list_alone",
    "test_campaign.py::",
    "test_the_ioc_measures_the_dispersion_and_tunes_the_rf",
    "has_its_settings_and_moves_nothing[SIGTERM]",
    "test_a_state_folder_serves_one_ioc_and_damage_to_it_is_named",
    "test_slow_site.py::test_golden_orbits_and_bumps",
    "test_a_healthy_ring_of_any_habit_is_corrected_with_no_fault",
    "test_the_demo_leaves_nothing_behind[SIGTERM]",
    "test_the_demo_leaves_nothing_behind[SIGHUP]",
    "test_the_demo_corrects_real_rings[alba_perturbed.npy]",
    "test_the_demo_opens_the_panel_and_ends_with_it",
    "test_the_demo_shows_the_rf_taking_over_beneath_both_arrays",
    "test_the_demo_follows_a_reference_and_ignores_the_environment",
    "test_the_demo_ends_when_an_ioc_dies",
    "test_a_noisy_real_ring_keeps_its_rejection[diamond-0.01-1]",
    "test_a_noisy_real_ring_keeps_its_rejection[nsls2-0.02-1]",
    "for_1_db_of_peak[diamond-",
    "for_1_db_of_peak[bessy2-",
    "test_the_order_of_a_real_rings_devices_hardly_matters[diamond]",
    "test_no_error_within_a_margin_breaks_the_loop[80]",
    "test_stabilise_does_as_well_as_the_paper[scs]",
    "test_a_pages_examples_run_in_order[paper-study]",
    "test_a_pages_examples_run_in_order[your-own-ring]",
    "test_live_changes_keep_the_rings_that_a_design_is_meant_for",
    "test_the_response_is_measured_over_datagrams",
    "test_the_demo_runs_the_papers_loop",  # It takes a core from the other worker's IOCs.
    "test_a_file_that_restricts_reading_turns_pvaccess_off",
    "a_waiting_client_may_leave[caproto]",
    "test_the_whole_is_cheap_rejects_well_and_hands_down[diamond2]",
    "test_every_kernel_runs_the_whole_gain[180]",
    "test_no_fine_sweep_beats_a_figure_and_each_is_reached[120]",
    "test_any_sequence[50]",
    "test_the_demo_and_its_ring_read_one_plane_with_the_same_options",
    "test_the_demo_corrects_real_rings[bessy2.mat]",
    "test_it_installs_whole_and_runs_the_demo[sdist]",
    "test_it_installs_whole_and_runs_the_demo[git]",
    "test_a_running_ioc_has_not_imported_numba[empty]",
)
