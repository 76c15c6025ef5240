"""What is to be solved, as frozen and validated dataclasses. Imports no Firedrake."""
