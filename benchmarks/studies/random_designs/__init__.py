"""The estimate on designs that are drawn at random, so that nothing can have been tuned on them."""
