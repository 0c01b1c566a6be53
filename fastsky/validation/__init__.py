"""P-P campaigns: many injections through the pipeline, and the tests on them."""
