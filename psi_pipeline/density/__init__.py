"""Density functions of periodic sequences and point sets: arrays in, arrays out."""
