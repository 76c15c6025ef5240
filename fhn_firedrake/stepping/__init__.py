"""The state, adjoint and tangent sweeps through time, and what they store.

A *record* holds a step's pairs, one per stage.
"""
