"""How local optima are escaped: starts, proposals, and a budget."""
