"""Crystals: species, radii, cell reduction, projection and confirmation in 3D."""
