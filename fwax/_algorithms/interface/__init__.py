"""What every algorithm shares: settings, the budget, the best point so far, and init and step."""
