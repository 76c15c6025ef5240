"""The state, adjoint and tangent sweeps through time, and what they store.

A *record* holds a step's states, one for each stage.
"""
