"""What a fitted CCA offers: scores, regressions on them, and tests of significance."""
