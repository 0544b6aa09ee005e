"""Results in plain words: the terminal summary and the HTML report."""
