"""Methods that work on any problem."""
