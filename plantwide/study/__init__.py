"""From a scenario file to a ranking: scripts, tuning, Monte Carlo, statistics, stored results."""
