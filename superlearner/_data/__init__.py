"""From a user's X to what learners see: checks, encoding, collapsing, folds and training samples."""
