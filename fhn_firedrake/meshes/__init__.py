"""From a file or a few sizes to a Firedrake mesh with marked sides, and its refinement."""
