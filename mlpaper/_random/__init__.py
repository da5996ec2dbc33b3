"""Random numbers: keyed streams of bits, and the ways of turning them into normals."""
