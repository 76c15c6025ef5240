"""All the UFL. Labels such as DG3 are those of the paper's equations.

Each term has the sign that it takes on the left of `time derivative + terms = data`, and w is
the test function.
"""
