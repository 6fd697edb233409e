"""What the bridge costs and how close it comes to the wire's limit. docs/performance.md has the method."""
