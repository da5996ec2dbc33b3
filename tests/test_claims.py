import pytest

from mlpaper.compendium import Claim
from mlpaper.compendium.claims import ClaimsDisplay


@pytest.mark.parametrize(
    ("rule", "paper", "ours", "stderr", "verdict"),
    [
        (Claim.digits, "1.5e-4", 1.46e-4, 0, "reproduced"),
        (Claim.digits, "1.5e-4", 1.44e-4, 0, "differs"),
        (Claim.digits, "0.5145", 0.51459, 0, "differs"),
        (Claim.about, 10, 8.1, 0, "reproduced"),
        (Claim.about, 10, 7, 0.1, "differs"),
        (Claim.about, 10, 7, 0.5, "reproduced"),
        (Claim.about, 10, 7, 5, "not comparable"),
        (Claim.about, 10, 100, 5, "differs"),
        (Claim.rate, 1, 0.9, 0.01, "reproduced"),
        (Claim.rate, 1, 0.5, 0.01, "differs"),
        (Claim.rate, 1, float("nan"), 0, "not comparable"),
        (Claim.at_least, 10, 100, 20, "reproduced"),
        (Claim.at_least, 10, 9, 0.1, "differs"),
        (Claim.at_most, 10, 11, 0.1, "differs"),
    ],
)
def test_verdicts_follow_the_stated_rules(rule, paper, ours, stderr, verdict):
    assert rule("a claim", paper, ours, stderr).verdict == verdict


def test_a_timing_never_reaches_a_checked_output():
    claim = Claim.about("gain", 6.7, 4.321, 0.001)
    assert "4.321" in repr(ClaimsDisplay([claim]))
    shown = ClaimsDisplay([claim.by_the_clock()])
    assert "4.321" not in repr(shown) + shown._repr_markdown_()
