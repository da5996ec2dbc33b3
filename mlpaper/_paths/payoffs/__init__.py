"""What a path pays, as formulas."""
