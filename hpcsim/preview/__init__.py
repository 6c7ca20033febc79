"""What `hpcsim check` finds out about a case without solving it."""
