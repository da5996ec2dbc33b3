"""The sampling engine: blocks of samples in, moments out."""
