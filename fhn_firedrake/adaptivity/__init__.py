"""The one error estimate, and the choice of the degree, the cells and the steps."""
