"""Models: stochastic differential equations, and the schemes that step them."""
