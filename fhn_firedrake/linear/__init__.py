"""Solvers of one matrix, behind one Protocol. They know no physics."""
