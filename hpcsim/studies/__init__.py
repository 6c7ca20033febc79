"""Many runs of one case: scans, optimisation, refinement and scaling tests."""
