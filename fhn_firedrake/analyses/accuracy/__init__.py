"""Refines the mesh and the step until the optimal cost is as accurate as was asked."""
