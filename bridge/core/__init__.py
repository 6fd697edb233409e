"""The point table, device life cycle, scheduler, write gate, audit trail and store."""
