"""Estimators: how levels are weighted and samples spent."""
