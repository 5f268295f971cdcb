"""`subset` and `ams`: a population that is cut and regrown, level after level."""
