"""When to read several signals, and when to replace."""
