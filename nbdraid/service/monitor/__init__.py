"""What happens to a served array: noticing it, remembering it, and telling the operator.

It only looks at the array, and nothing in the array waits for it.
"""
