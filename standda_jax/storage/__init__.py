"""The file format of docs/saving.md. Read `container`; `layers` and `labels` are parts of it."""
