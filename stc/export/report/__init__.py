"""Things to look at: the HTML report, figures and the comparison table."""
