"""Figures of results, drawn without pyplot state and in colour-blind-safe colours."""
