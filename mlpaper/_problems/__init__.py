"""Problems: ladders of levels, each a function from normals to a fine and a coarse output."""
