"""The rightmost characteristic roots.

A Padé model proposes them, the secant method refines them on the exact characteristic function,
and the argument principle confirms that none is missing.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from .._base import limits
from .._base.arrays import Array
from .._base.errors import AccuracyError, IllPosedError
from .._base.threads import one_thread
from . import pade
from .stability import Loop, Spectrum
from .tracking import Track, wrapped

# The largest Padé model whose eigenvalues are worth their time; the sweep finds what it misses.
_MOST_STATES = 1_200

# Rounding hides what a Padé model has more than this many 1 / tau left of its centre.
_SIGHT = 12.0

# A function this close to a polynomial is one, up to rounding.
_POLYNOMIAL = 1e-12

_ATTEMPTS = 8

# Secant steps: enough for a multiple root, and for a simple one from a good guess.
_ROUNDS, _FIRST_ROUNDS = 40, 3


@dataclass(frozen=True)
class Roots:
    """Roots from right to left.

    `chain` is where infinitely many pile up, if that cut the list. `short` says that rounding did.
    """

    values: Array
    chain: float | None = None
    short: bool = False


def polish(
    logarithm: Callable[[Array], Array], start: Array, floor: float, rounds: int = _ROUNDS
) -> Array:
    """Zeros of `exp(logarithm)` from guesses, NaN where the iteration does not settle.

    `floor` is the modulus below which errors count in absolute terms.
    """
    s, best = start.astype(complex), start.astype(complex)
    before = s + 1e-7 * (np.abs(s) + floor)
    error, active = np.full(len(s), np.inf), np.arange(len(s))
    with np.errstate(all="ignore"):
        log_before = logarithm(before)
        for _ in range(rounds):
            log_now = logarithm(s[active])
            step = (s - before)[active] / (1 - np.exp(log_before[active] - log_now))
            step[log_now.real == -np.inf] = 0
            before[active], log_before[active] = s[active], log_now
            s[active] -= step
            size = np.abs(step) / (np.abs(s[active]) + floor)
            improved = size < error[active]
            # At a multiple root rounding stops the progress early.
            stalled = ~improved & (error[active] < 1e-7)
            best[active[improved]], error[active[improved]] = s[active[improved]], size[improved]
            active = active[(size > 1e-14) & ~stalled & np.isfinite(size)]
            if not len(active):
                break
        # A secant through a far larger value takes a tiny step without being near a zero.
        aside = best + 1e-4 * np.minimum(np.abs(best) + floor, 1e4 * floor + 1e-4 * np.abs(best))
        is_zero = logarithm(best).real < logarithm(aside).real - 2
    return np.where((error < 1e-7) & is_zero, best, np.nan)


def refine(
    logarithm: Callable[[Array], Array],
    guesses: Array,
    floor: float,
    span: float,
    known: Array,
    rounds: int = _ROUNDS,
) -> Array:
    """The zeros that `guesses` lead to, with their conjugates, joined to those `known`.

    A guess that hardly moves keeps its multiplicity; one that travels only adds a new zero.
    """
    guesses = guesses[np.isfinite(guesses) & (guesses.imag >= 0)]
    zeros = polish(logarithm, guesses, floor, rounds)
    size = np.abs(guesses) + floor
    stayed = np.abs(zeros - guesses) < np.minimum(1e-4 * size, 0.05 / span)
    found = np.r_[zeros[stayed], zeros[stayed & (guesses.imag > 0)].conj()]
    found = np.where(np.abs(found.imag) < 1e-11 * (np.abs(found) + floor), found.real, found)
    return _with_new(found, np.r_[known, zeros[~stayed]], floor, span)


def _with_new(roots: Array, others: Array, floor: float, span: float) -> Array:
    """`roots`, and those of `others` that are not among them, with their conjugates."""
    for zero in others[np.isfinite(others)]:
        apart = 1e-6 * min(abs(zero) + floor, 1e4 / span)
        if np.abs(roots - zero).min(initial=np.inf) > apart:
            roots = np.r_[roots, [zero.real] if abs(zero.imag) < apart else [zero, zero.conj()]]
    return rightmost_first(roots)


def rightmost_first(roots: Array) -> Array:
    return roots[np.lexsort((-roots.imag, np.abs(roots.imag), -roots.real))]


def without(roots: Array, cancelled: Array) -> Array:
    """The roots less one copy of each cancelled mode that is among them."""
    for mode in cancelled:
        gaps = np.abs(roots - mode)
        if gaps.min(initial=np.inf) < 1e-5 * abs(mode):
            roots = np.delete(roots, gaps.argmin())
    return roots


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
    low, high = max(ends.min(), -200 / loop.model.delays[-1]), ends.max()

    def excess(sigma: float) -> float:
        return loop.envelope.jump_gain(sigma) - gain

    if not excess(low) > 0 > excess(high):
        return float(low if abs(excess(low)) < abs(excess(high)) else high)
    return scipy.optimize.brentq(excess, low, high, xtol=1e-9 / loop.span)


def _pade_roots(loop: Loop, centre: float, reach: float) -> tuple[Array, float]:
    """The roots of a Padé model about `centre`, and the frequency up to which they are good."""
    orders = pade.orders_to_reach(loop.model, reach)
    while max(orders) > 12 and pade.states_needed(loop.model, orders) > _MOST_STATES:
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
    return bool(np.abs(wrapped(gap)).max() < _POLYNOMIAL)


def of_loop(loop: Loop, count: int, margin: float) -> Roots:
    wall = _line_with_jump_gain(loop, 0.97)
    floor = min(1 / loop.span, 1e9 * margin)
    longest = float(loop.model.delays[-1])
    reach = max(loop.grid(max(wall, 0.0))[-1], np.pi * (count + 1) / loop.span)
    centre, target = 0.0, count
    roots = confirmed = np.zeros(0, complex)

    def with_guesses(guesses: Array) -> Array:
        return _with_new(roots, polish(loop.log_characteristic, guesses, floor), floor, loop.span)

    for attempt in range(_ATTEMPTS):
        guesses, reached = _pade_roots(loop, centre, reach)
        # Patience costs a small loop most of its time, and a large one less than a second attempt.
        rounds = _ROUNDS if attempt or loop.model.nstates > 3 else _FIRST_ROUNDS
        roots = refine(loop.log_characteristic, guesses, floor, loop.span, roots, rounds)
        if len(guesses := _beside_resonances(loop, reached, count)):
            roots = with_guesses(guesses)
        if _are_all(loop, roots[: loop.model.nstates]):
            return Roots(roots[: loop.model.nstates])

        wanted = _leading(roots, target, margin)
        edge = min(wanted[-1].real, 0.0) if len(wanted) else centre - _SIGHT / longest
        beyond = roots.real[roots.real < edge - 1e-6 * (abs(edge) + floor)]
        line = max((edge + beyond.max(initial=edge - 0.2 / loop.span)) / 2, wall)
        if wanted.real.min(initial=1.0) > 0 > wall:
            limits.ROOTS.check(loop.count(-margin) or 0)
        sweep = loop.sweep(line, 10_000 + 100 * (len(roots) + loop.model.nstates), roots)
        total = loop.count(line, sweep)
        if total is None:
            # Rounding swamps the function there, or far more roots lie to the right.
            target = max(len(wanted) * 3 // 4, 1)
            roots = with_guesses(_dips(sweep, max(line, edge), loop.span, 0))
            continue
        if (missing := total - (roots.real > line).sum()) > 0:
            roots = with_guesses(_dips(sweep, line, loop.span, min(missing, limits.ROOTS.most)))
        centre = max(line, -600 / longest)
        if total == (roots.real > line).sum():
            if line == wall:
                return _with_chain(loop, roots, wall, count)
            if total >= count:
                return Roots(roots[:total])
            if target < count:
                return Roots(roots[:total], short=True)
            if total == len(confirmed):
                centre = max(min(centre, line - _SIGHT / longest), -600 / longest)
            confirmed = roots[:total]
        reach = max(1.5 * reach, min(sweep.omega[-1], 4 * reach))
    if len(confirmed):
        return Roots(confirmed, short=True)
    raise AccuracyError(
        "the rightmost roots could not all be located, because they are too sensitive to "
        "rounding. Use cd.is_stable, which only counts them"
    )


def _with_chain(loop: Loop, roots: Array, wall: float, count: int) -> Roots:
    """The roots right of a neutral chain, filled up with the others nearest the origin."""
    right, rest = roots[roots.real > wall], roots[roots.real <= wall]
    rest = rest[np.argsort(np.abs(rest), kind="stable")]
    filling = _leading(rest, max(count - len(right), 2), -np.inf)
    return Roots(np.r_[right, filling], _line_with_jump_gain(loop, 1.0))


@one_thread
def rightmost(spectrum: Spectrum, count: int, cancelled: Array) -> Roots:
    """The `count` rightmost roots, or all if there are fewer, and every unstable one."""
    limits.ROOTS.check(count)
    found = [of_loop(loop, count + len(cancelled), spectrum.margin) for loop in spectrum.loops]
    values = np.concatenate([spectrum.fixed, *(roots.values for roots in found)])
    values = _leading(rightmost_first(without(values, cancelled)), count, spectrum.margin)
    chains = [roots.chain for roots in found if roots.chain is not None]
    short = len(values) < count and any(roots.short for roots in found)
    return Roots(values, max(chains, default=None), short)
