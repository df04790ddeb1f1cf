"""One importer for each framework. Each is imported only when it is given a network."""
