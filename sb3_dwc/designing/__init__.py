"""From an environment alone to a circuit within a budget."""
