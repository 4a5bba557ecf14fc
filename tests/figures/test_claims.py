import pytest

from sfim_torch.figures.claims import measure_claims
from sfim_torch.plots.rows import Row


def test_claims_are_judged_by_their_tolerance():
    lines = {"sfim": 18, "hsim": 20, "rsim": 27}  # the power at which each reaches 7 bit/s/Hz
    rows = [Row(10, name, x, 7 + (x - at) / 3, 0, 9) for name, at in lines.items() for x in (10, 25, 35)]
    claims = {claim.claim: claim[3:] for claim in measure_claims({"power": rows})}
    assert claims["Power saved against RSIM at 7 bit/s/Hz, N = 100"] == ("9.00", "within tolerance")
    assert claims["Power saved against HSIM at 7 bit/s/Hz, N = 100"] == ("2.00", "NOT reproduced")
    assert claims["SFIM over RSIM, K = 2"] == ("", "not measured")


@pytest.mark.parametrize(("sfim_rate", "verdict"), [(14.67, "NOT reproduced"), (15, "NOT reproduced"), (15.1, "holds")])
def test_a_one_sided_claim_has_no_tolerance(sfim_rate, verdict):
    rows = [Row(4, name, 0.5, rate, 0, 9) for name, rate in (("rsim", 10), ("sfim", sfim_rate))]
    claims = {claim.claim: claim.verdict for claim in measure_claims({"morphing": rows})}
    assert claims["SFIM over RSIM, L = 4"] == verdict
