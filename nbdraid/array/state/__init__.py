"""What the other packages share: members, the member table, jobs and stripe locks.

Only code in here assigns to a member or to the table. It imports nothing else of `array`.
"""
