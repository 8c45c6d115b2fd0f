"""Low-order models with dead time, fitted to logged inputs and an output."""
