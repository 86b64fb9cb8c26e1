"""The budgets of water and solutes: their terms, their checks, and their bounds."""
