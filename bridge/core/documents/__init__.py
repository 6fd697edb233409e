"""Values, cells and parameter sets, as people read and edit them."""
