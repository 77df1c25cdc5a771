"""How points are shared among clusters: wholly (Lloyd, Hartigan) or by probability (EM)."""
