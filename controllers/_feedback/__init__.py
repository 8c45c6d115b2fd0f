"""What the feedback-optimizing blocks share: primal-dual control and gradient selectors."""
