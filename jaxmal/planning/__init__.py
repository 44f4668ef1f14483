"""What to do: costs, the cheapest plan, and where a budget does most good."""
