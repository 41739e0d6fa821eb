"""The beam as a structure of uncertain flexibility: its matrices, its solvers and its reduced bases."""
