"""A rank's part in jobs with several ranks, and in sub-supervisors."""
