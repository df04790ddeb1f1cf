"""Reading networks of other frameworks. Each importer traces to the same `Signal`."""
