"""Linear models, and what follows from them: reduction, SIMC tunings and pairings."""
