"""What the solvers share, from a checked problem to a result and its gradients."""
