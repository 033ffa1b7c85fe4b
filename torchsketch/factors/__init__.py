"""The ways to an R with R^H R = A^H A, the choice among them, and rank. Nothing here is public."""
