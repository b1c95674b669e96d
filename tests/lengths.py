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
