"""What a transport run writes."""
