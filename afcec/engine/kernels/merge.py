"""The price of merging two clusters, from their moments alone."""

from afcec._arrays import Array, Indices
from afcec.engine.kernels.fit import code_length, fit_candidate, fitting_kernel
from afcec.engine.kernels.jit import inner
from afcec.engine.kernels.tables import PENALTY, Candidates, Fits, SumTable


@inner
def _add(table: SumTable, a: int, b: int, union: SumTable) -> None:
    """Put the sums of two clusters, both measured from the origin of `a`, in the one slot of `union`."""
    ours, theirs, total = table.sums[a], table.sums[b], union.sums[0]
    m = table.origin.shape[1]
    size = theirs[m, m]
    for i in range(m):
        union.origin[0, i] = table.origin[a, i]
        u = table.origin[b, i] - table.origin[a, i]
        for j in range(i + 1):
            v = table.origin[b, j] - table.origin[a, j]
            total[i, j] = ours[i, j] + theirs[i, j] + u * theirs[m, j] + v * theirs[m, i] + size * u * v
        total[m, i] = ours[m, i] + theirs[m, i] + size * u
        total[m + 1, i] = ours[m + 1, i] + theirs[m + 1, i] + size * u * u
    total[m, m] = ours[m, m] + size


@fitting_kernel
def price_merges(
    candidates: Candidates,
    table: SumTable,
    fits: Fits,
    scratch: Array,
    union: SumTable,
    union_fit: Fits,
    pairs: Indices,
    prices: Array,
) -> None:
    """Fill in what merging each pair adds to the objective, with the candidate of one or the other."""
    for i in range(len(pairs)):
        a, b = pairs[i, 0], pairs[i, 1]
        _add(table, a, b, union)
        for cluster in a, b:
            if cluster == a or fits.candidate[b] != fits.candidate[a]:
                fit_candidate((candidates, fits.candidate[cluster], union, 0, union_fit, scratch))
                price = code_length(union_fit.facts[0]) + union_fit.facts[0, PENALTY]
                prices[i] = price if cluster == a else min(price, prices[i])
        for cluster in a, b:
            prices[i] -= code_length(fits.facts[cluster]) + fits.facts[cluster, PENALTY]
