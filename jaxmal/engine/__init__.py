"""Solve one model, solve a batch, and spread a batch over cores and devices."""
