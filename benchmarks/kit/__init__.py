"""What the studies measure with: data, clocks, losses, stored summaries and tables."""
