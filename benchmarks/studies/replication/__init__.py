"""The studies of docs/replication.md."""
