"""The integral of a payoff along one normal variable, for paths and for nested losses."""
