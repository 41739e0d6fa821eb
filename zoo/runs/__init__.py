"""Running a job, judging it, and the run folder."""
