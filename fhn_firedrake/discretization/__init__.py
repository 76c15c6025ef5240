"""From the forms to arrays, matrices and kernels.

Everything here works on the owned nodal values of P1 DG fields. Each equation is multiplied by
the inverse mass matrix, which is block diagonal, so that a right-hand side is a field too.
A *pair* is an array (2, nodes) such as (y, z).
"""
