"""A report for people: in a terminal, and as a web page."""
