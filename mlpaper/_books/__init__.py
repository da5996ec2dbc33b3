"""Books of positions, from tables and from files as people save them."""
