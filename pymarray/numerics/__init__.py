"""Splines, smoothers, least squares and threads: arrays in, arrays out."""
