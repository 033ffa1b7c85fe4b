"""Low rank, PCA and cross-validated ridge, which stand on the solvers and their factors."""
