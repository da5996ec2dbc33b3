"""The book: one Sphinx site of the findings, the notebooks, the manual and the API reference."""
