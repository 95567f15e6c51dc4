"""A calibration's verdict stays in step with its warnings."""

import numpy as np
import pytest

from flowsense.estimation.calibration.result import Calibration
from flowsense.workbench.fitting.plate import fit_samples

WARNING = "The mass of 0.5 kDa is a stand-in. Set your own."


@pytest.fixture
def passed():
    return Calibration(None, {}, (), np.empty((0, 0)), 0.1, "RU", 0.95, (), (), (), (), quality="pass")


def test_a_warning_ends_a_pass_and_its_first_sentence_is_the_reason(passed):
    warned = passed.with_warning(WARNING)
    assert (warned.quality, warned.warnings) == ("check", (WARNING,))
    assert warned.reasons == ("The mass of 0.5 kDa is a stand-in.",)


def test_a_failure_leads_the_reasons_and_is_never_lifted(passed):
    failed = passed.with_reason("Small.").with_reason("Large.", "fail").with_reason("Tiny.").with_reason("Large.")
    assert (failed.quality, failed.reasons) == ("fail", ("Large.", "Small.", "Tiny."))


@pytest.mark.parametrize("names", [["a"], ["a", "b"]])
def test_a_warning_about_all_samples_bears_on_each_verdict(passed, names):
    result = fit_samples(None, dict.fromkeys(names, lambda _: passed), [], [WARNING], None)
    assert result.warnings == (WARNING,)
    assert [sample.quality for sample in result.results] == ["check"] * len(names)
