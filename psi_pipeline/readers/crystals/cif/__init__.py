"""CIF: blocks, tags, elements, symmetry and sites, and a compiled reader for plain files."""
