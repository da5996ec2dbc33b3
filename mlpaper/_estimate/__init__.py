"""`estimate` and `plan`, which choose among the methods of every subject."""
