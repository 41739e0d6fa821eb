"""A graded beam as a solid, through a polynomial chaos surrogate that later runs can recycle."""
