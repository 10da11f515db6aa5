"""Read and check PEtab problems, compile their models, and cache them."""
