"""Files in and out: scenarios, tables and results."""
