"""The file of a result, and how a saved run recognises its problem."""
