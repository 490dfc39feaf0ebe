"""The Super Learner itself: the plan of fits, the ensembles and their meta-learners."""
