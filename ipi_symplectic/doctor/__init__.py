"""Whether an installation works. Each check ends in a finding, and no fault ends the checks."""
