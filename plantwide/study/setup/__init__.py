"""What a scenario's runs share: the optimum along the script, and the completed blocks."""
