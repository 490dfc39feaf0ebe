"""One command for each study. `contest` is no command: it holds the runs that the timed studies share."""
