"""Plots, pairwise explanations and the HTML report."""
