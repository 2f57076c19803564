"""The rightmost characteristic roots.

A Padé model proposes them, the secant method refines them on the exact characteristic function,
and the argument principle confirms that none is missing.
"""

import contextlib
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from .._base import limits, spectra
from .._base.arrays import Array
from .._base.errors import AccuracyError, IllPosedError
from .._base.threads import one_thread
from . import finite, pade
from .locating import Function
from .pencil import Pencil
from .stability import Loop, Spectrum
from .tracking import Track, wrapped

# The largest Padé model whose eigenvalues are worth their time; the sweep finds what it misses.
_MOST_STATES = 1_200
_SPARE_ORDER = 200

# Rounding hides what a Padé model has more than this many 1 / tau left of its centre.
_SIGHT = 12.0

# A function this close to a polynomial is one, up to rounding.
_POLYNOMIAL = 1e-12

# A delay's gain nears overflow this many 1 / tau left of the axis.
_OVERFLOW = 600.0

# Roots are counted up to the line on which jumps return with this gain; at 1 they never end.
_NEAR_CHAIN = 0.97

# Delays side by side add to a loop's span, but not to the density of its roots. The first Padé
# model allows for this many.
_SIDE_BY_SIDE = 3

_ATTEMPTS = 9

# Secant steps that are enough for a simple root from a good guess.
_FEW_ROUNDS = 3

# A cancelled mode is computed apart from the roots, and agrees with its own to this.
_SAME_MODE = 1e-5


@dataclass(frozen=True)
class Roots:
    """Roots from right to left.

    `chain` is where infinitely many pile up, if that cut the list. `short` says that rounding did.
    """

    values: Array
    chain: float | None = None
    short: bool = False


def rightmost_first(roots: Array) -> Array:
    """The roots by falling real part, with conjugates side by side."""
    return roots[np.lexsort((-roots.imag, np.abs(roots.imag), -roots.real))]


def _leading(roots: Array, count: int, margin: float) -> Array:
    """The first `count` roots, and more until no unstable root or conjugate is left out."""
    count = max(count, int((roots.real > -margin).sum()))
    while np.sign(roots[:count].imag).sum() > 0 and count < len(roots):
        count += 1
    return roots[:count]


def _line_with_jump_gain(loop: Loop, gain: float) -> float:
    """The real part at which jumps, discounted at that rate, return with this gain."""
    if not loop.jump_gain:
        return -np.inf
    ends = np.log(loop.jump_gain / gain) / loop.model.delays[[0, -1]]
    low = max(ends.min(), -200 / loop.model.delays[-1])
    high = ends.max()

    def excess(sigma: float) -> float:
        return loop.envelope.jump_gain(sigma) - gain

    if not excess(low) > 0 > excess(high):
        return float(low if abs(excess(low)) < abs(excess(high)) else high)
    return scipy.optimize.brentq(excess, low, high, xtol=1e-9 / loop.span)


def _pade_roots(loop: Loop, centre: float, reach: float, count: int) -> tuple[Array, float]:
    """The roots of a Padé model about `centre`, and the frequency up to which they are good."""
    orders = pade.orders_to_reach(loop.model, reach)
    most = min(loop.model.nstates + loop.model.nw * (_SPARE_ORDER + 2 * count), _MOST_STATES)
    while max(orders) > 12 and pade.states_needed(loop.model, orders) > most:
        orders = pade.orders_to_reach(loop.model, reach := reach / 1.5)
    for extra in (0, 1):
        with contextlib.suppress(IllPosedError):
            model = pade.rationalized(loop.model.shifted(centre), [k + extra for k in orders])
            return np.linalg.eigvals(model.A) + centre, reach
    return np.zeros(0, complex), 0.0


def _dips(sweep: Track, sigma: float, span: float, missing: int) -> Array:
    """Guesses where the phase along a line turns fastest, which it does beside a root."""
    middles = (sweep.omega[1:] + sweep.omega[:-1]) / 2
    with np.errstate(invalid="ignore"):
        speed = np.abs(np.diff(sweep.logs) / np.diff(sweep.omega))
    chosen = np.argsort(-speed)[: 200 + 20 * missing]
    spread = middles[:: max(len(middles) // (200 + 20 * missing), 1)]
    return np.r_[sigma + 1j * middles[chosen], sigma + 0.5 / span + 1j * spread]


def _beside_resonances(loop: Loop, reach: float, count: int) -> Array:
    """Guesses around the modes that oscillate too fast for the Padé model."""
    modes = loop.model.modes
    offsets = np.pi / loop.span * np.arange(-count, count + 1)
    return 1j * np.add.outer(modes.imag[modes.imag > reach], offsets).ravel()


def _are_all(loop: Loop, roots: Array) -> bool:
    """Whether the characteristic function is the polynomial with these roots.

    So it is when an FIR block predicts what a delay hides.
    """
    if len(roots) < loop.model.nstates or loop.jump_gain:
        return False
    s = np.array([-0.31 + 1.7j, -0.23 + 4.9j, 0.1 + 0.6j]) / loop.span
    gap = loop.log_characteristic(s) - np.log(s[:, None] - roots).sum(axis=1)
    if not np.abs(wrapped(gap)).max() < _POLYNOMIAL:
        return False
    # A short delay hardly shows beside the roots, so it is also varied on its own.
    return finite.is_polynomial(Pencil(loop.model).without_kernels()[0])


def _leftness(roots: Array) -> Array:
    return -roots.real


class _Search:
    """The roots of one loop that are known so far, and the ways to find more."""

    def __init__(self, loop: Loop, count: int) -> None:
        self.loop = loop
        self.count = count
        self.function = Function(
            loop.log_characteristic, min(1 / loop.span, 1e9 * loop.margin), loop.span
        )
        self.roots = np.zeros(0, complex)
        self._hurried = np.zeros(0, complex)

    def add(self, guesses: Array) -> None:
        most = 2 * self.count + (self.roots.real > 0).sum() + (guesses.real > 0).sum()
        self.roots = self.function.locate(guesses, self.roots, _leftness, most)

    def add_from_pade(self, centre: float, reach: float, quickly: bool) -> None:
        guesses, reached = _pade_roots(self.loop, centre, reach, self.count)
        guesses = guesses[guesses.imag >= 0]
        self._hurried = guesses if quickly else guesses[:0]
        if quickly:
            self.roots = self.function.locate(guesses, self.roots, _leftness, 0, _FEW_ROUNDS)
        else:
            self.add(guesses)
        if len(guesses := _beside_resonances(self.loop, reached, self.count)):
            self.add(guesses)

    def line_past(self, edge: float) -> float:
        """A real part midway between `edge` and the next known root to its left."""
        real = self.roots.real
        beyond = real[real < edge - 1e-6 * (abs(edge) + self.function.floor)]
        return (edge + beyond.max(initial=edge - 0.2 / self.loop.span)) / 2

    def confirm(self, line: float, edge: float) -> tuple[int | None, float]:
        """The number of roots right of a line, and the highest frequency that they can have.

        Any that are not known yet are looked for where the phase along the line turns fastest.
        """
        loop = self.loop
        budget = 10_000 + 100 * (len(self.roots) + loop.model.nstates)
        try:
            sweep = loop.sweep(line, budget, self.roots)
        except AccuracyError:
            # So far left the delays' gain has no end in sight; a stray root has led there.
            return None, np.inf
        total = loop.count(line, sweep)
        if total is None:
            self.add(_dips(sweep, max(line, edge), loop.span, 0))
            return None, sweep.omega[-1]
        if total > (self.roots.real > line).sum() and len(self._hurried):
            # A multiple root needs more steps than the first guesses got.
            self.add(self._hurried[self._hurried.real > line])
        if (missing := total - (self.roots.real > line).sum()) > 0:
            self.add(_dips(sweep, line, loop.span, min(missing, limits.ROOTS.most)))
        return total, sweep.omega[-1]


def of_loop(loop: Loop, count: int) -> Roots:
    """At least the `count` rightmost roots of one loop, and all that may not decay."""
    search = _Search(loop, count)
    wall = _line_with_jump_gain(loop, _NEAR_CHAIN)
    longest = float(loop.model.delays[-1])
    spacing = np.pi / max(longest, loop.span / _SIDE_BY_SIDE)
    reach = max(loop.grid(max(wall, 0.0))[-1], (count + 1) * spacing)
    centre = 0.0
    target = count
    confirmed = np.zeros(0, complex)
    for attempt in range(_ATTEMPTS):
        # Patience costs a small loop most of its time, and a large one less than a second attempt.
        # No count asks again for the roots on a neutral chain.
        quickly = not (attempt or loop.jump_gain) and loop.model.nstates <= 3
        search.add_from_pade(centre, reach, quickly)
        if _are_all(loop, search.roots[: loop.model.nstates]):
            return Roots(search.roots[: loop.model.nstates])
        wanted = _leading(search.roots, target, loop.margin)
        if wanted.real.min(initial=1.0) > 0 > wall:
            limits.ROOTS.check(loop.count(-loop.margin) or 0)
        edge = min(wanted[-1].real, 0.0) if len(wanted) else centre - _SIGHT / longest
        line = max(search.line_past(edge), wall)
        total, highest = search.confirm(line, edge)
        if total is None:
            # Rounding swamps the function there, or far more roots lie to the right.
            target = max(len(wanted) * 3 // 4, 1)
            continue
        centre = line
        if total == (search.roots.real > line).sum():
            if line == wall:
                return _with_chain(loop, search.roots, wall, count)
            if total >= count or (target < count and total <= len(confirmed)):
                return Roots(search.roots[: max(total, len(confirmed))], short=total < count)
            # A stray root far to the left may have misled the last attempt, so aim high again.
            target = count
            if total == len(confirmed):
                centre -= _SIGHT / longest
            confirmed = search.roots[:total]
        centre = max(centre, -_OVERFLOW / longest)
        reach = max(1.5 * reach, min(highest, 4 * reach))
    if len(confirmed):
        return Roots(confirmed, short=True)
    raise AccuracyError(
        "the rightmost roots could not all be located, because they are too sensitive to "
        "rounding. Use cd.is_stable, which only counts them"
    )


def _with_chain(loop: Loop, roots: Array, wall: float, count: int) -> Roots:
    """The roots right of a neutral chain, filled up with the others nearest the origin."""
    right = roots[roots.real > wall]
    rest = roots[roots.real <= wall]
    rest = rest[np.argsort(np.abs(rest), kind="stable")]
    filling = _leading(rest, max(count - len(right), 2), -np.inf)
    return Roots(np.r_[right, filling], _line_with_jump_gain(loop, 1.0))


@one_thread
def rightmost(spectrum: Spectrum, count: int, cancelled: Array) -> Roots:
    """The `count` rightmost roots, or all if there are fewer, and every unstable one."""
    limits.ROOTS.check(count)
    found = [of_loop(loop, count + len(cancelled)) for loop in spectrum.loops]
    values = np.concatenate([spectrum.fixed, *(roots.values for roots in found)])
    values = _leading(
        rightmost_first(spectra.without(values, cancelled, _SAME_MODE)), count, spectrum.margin
    )
    chains = [roots.chain for roots in found if roots.chain is not None]
    short = len(values) < count and any(roots.short for roots in found)
    return Roots(values, max(chains, default=None), short)
