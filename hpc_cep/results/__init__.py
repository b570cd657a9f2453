"""What a run writes, and the audit that checks it."""
