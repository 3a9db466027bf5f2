"""The next power vector: probing rules, the budget and allocation."""
