"""Labelled answers: what happens, how much is enough, and what matters."""
