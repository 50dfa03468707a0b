"""The running array: executor, locks, member health, assembly, rebuild, scrub, crash recovery."""
