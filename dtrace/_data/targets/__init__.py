"""What follows from the targets alone: classes, tasks and folds."""
