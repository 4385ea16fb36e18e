"""The page to hand to a clinician."""
