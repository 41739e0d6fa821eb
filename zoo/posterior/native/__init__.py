"""Running a tensor function as machine code, outside Python's lock.

`recorder` watches one call and has `operations` and `algebra` write each of torch's operations on a `tape`. A tape is
a table of calls to the small loops in `kernels`, which all models share, so no model is compiled.
"""
