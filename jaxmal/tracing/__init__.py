"""What is read from one trace of a model: its checks, outline, axes, smoothness, reach and digest."""
