"""Textbook solutions in arithmetic that needs no care. They share no code with the product."""

from decimal import Decimal, localcontext
from fractions import Fraction

from nbdraid.layout import build_layout

YEAR = 8760


def layout_of(level, members, name=""):
    return build_layout(level, members, chunk_bytes=4096, member_bytes=1 << 30, name=name)


def generator(start, moves):
    """Return the generator among the states with no loss. A move to None is loss."""
    states, entries = [start], {}
    for source, state in enumerate(states):
        for successor, rate in moves(state):
            entries[source, source] = entries.get((source, source), 0) - Fraction(rate)
            if successor is not None:
                if successor not in states:
                    states.append(successor)
                key = source, states.index(successor)
                entries[key] = entries.get(key, 0) + Fraction(rate)
    size = range(len(states))
    return [[Fraction(entries.get((i, j), 0)) for j in size] for i in size]


def group_generator(members, tolerates, mttf, mttr, serial):
    def moves(down):
        yield (down + 1 if down < tolerates else None), Fraction(members - down, mttf)
        if down:
            yield down - 1, Fraction(1 if serial else down, mttr)

    return generator(0, moves)


def exact_mean(matrix):
    """Solve Q t = -1 in rationals, and return the first state's t."""
    rows = [[*row, Fraction(-1)] for row in matrix]
    for pivot in range(len(rows) - 1, 0, -1):
        for row in rows[:pivot]:
            if row[pivot]:
                factor = row[pivot] / rows[pivot][pivot]
                row[:] = [a - factor * b for a, b in zip(row, rows[pivot], strict=True)]
    return rows[0][-1] / rows[0][0]


def rational_loss(matrix, hours):
    """Sum the exponential series in rationals, until what is left is below 1e-60."""
    size = range(len(matrix))
    norm = 2 * hours * max(-matrix[i][i] for i in size)
    term = [Fraction(i == 0) for i in size]
    survival, order = Fraction(1), 0
    while order < 2 * norm or sum(map(abs, term)) > Fraction(1, 10**60):
        order += 1
        term = [sum(term[i] * matrix[i][j] for i in size) * hours / order for j in size]
        survival += sum(term)
    return 1 - survival


def precise_loss(matrix, hours):
    """Return 1 - survival to 100 digits, for times too long for the rational series."""
    size = range(len(matrix))

    def times(a, b):
        return [[sum(a[i][k] * b[k][j] for k in size) for j in size] for i in size]

    with localcontext(prec=150):
        halvings = 20 + int(hours * max(-matrix[i][i] for i in size)).bit_length()
        step = Decimal(hours) / 2**halvings
        small = [[step * rate.numerator / rate.denominator for rate in row] for row in matrix]
        total = term = [[Decimal(i == j) for j in size] for i in size]
        for order in range(1, 22):
            term = [[entry / order for entry in row] for row in times(term, small)]
            total = [[total[i][j] + term[i][j] for j in size] for i in size]
        for _ in range(halvings):
            total = times(total, total)
        return float(1 - sum(total[0]))


def close(found, wanted, tolerance=1e-9):
    """Compare relatively. pytest.approx would also accept any two values below 1e-12."""
    return abs(found - float(wanted)) <= tolerance * abs(float(wanted))
