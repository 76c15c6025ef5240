"""The finite element space, and fields in it as arrays.

A field is the array of this rank's nodal values. Each equation is multiplied by the inverse mass
matrix, which is block diagonal, so that a right-hand side is a field too.
"""
