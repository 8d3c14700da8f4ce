"""From a specification to findings: the hypotheses, their terms, and the reported fit."""
