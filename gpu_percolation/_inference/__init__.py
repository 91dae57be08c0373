"""What both tests share: steps, channels, and the rule that decides."""
