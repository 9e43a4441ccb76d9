"""A direct search (pattern search) over a method's settings, on a logarithmic scale.

The search asks only whether a point beats the best point so far. A trial that is cut short can answer no more
than that, so a search that needs every point's value could not be used.
"""

import math
import random
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass

Point = tuple[float, ...]
Move = tuple[float, ...]  # The logarithm of each setting's factor.

# The search first doubles or halves a setting, and ends when its steps have shrunk below 1%.
_FIRST_STEP = math.log(2)
_LONGEST_STEP = math.log(16)
_SHORTEST_STEP = math.log(1.01)
# No factor can move a setting away from zero, so the first step upward moves it to this value instead.
_FIRST_NONZERO_VALUE = 0.1


@dataclass(frozen=True)
class Axis:
    """A setting that is searched. `may_vanish` says that zero is a valid value of it."""

    name: str
    kind: str  # "float", "int" or "bool"
    may_vanish: bool = False

    def moved(self, value: float, step: float) -> float:
        """Return the value multiplied by exp(step), as nearly as the setting's type allows."""
        if not step:
            return value
        if self.kind == "bool":
            return not value
        if self.kind == "int":
            return value + int(math.copysign(max(1, abs(round(value * math.expm1(step)))), step))
        target = value * math.exp(step) if value else _FIRST_NONZERO_VALUE * max(0.0, math.expm1(step))
        return float(f"{target:.3g}")  # Three digits keep the printed flags short and exact.


def propose(axes: Sequence[Axis], start: Point) -> Generator[Point, bool, None]:
    """Yield points to try, each at most once. The caller sends back whether the point is the new best.

    The same answers always give the same sequence of points.
    """
    best = start
    seen = {start}
    rng = random.Random(0)

    def follow(move: Move) -> Generator[Point, bool, bool]:
        """Repeat the move, with growing steps, for as long as it improves on the best."""
        nonlocal best
        origin = best
        while (point := tuple(map(Axis.moved, axes, best, move))) not in seen:
            if any(_beyond_worse_point(best, worse, point) for worse in seen - {best}):
                break
            seen.add(point)
            if not (yield point):
                break
            best = point
            if max(map(abs, move)) < _LONGEST_STEP:
                move = tuple(1.5 * part for part in move)
        return best != origin

    step = _FIRST_STEP
    while step >= _SHORTEST_STEP:
        origin = best
        for move in _moves(len(axes), step, rng):
            if not (yield from follow(tuple(-part for part in move))):
                yield from follow(move)
        # Try zero too, which no factor reaches. A setting of zero can save a whole round in every iteration.
        for k, axis in enumerate(axes):
            if step == _FIRST_STEP and axis.may_vanish:
                point = (*best[:k], type(best[k])(0), *best[k + 1 :])
                if point not in seen:
                    seen.add(point)
                    best = point if (yield point) else best
        if best == origin or len(axes) > 1:
            step /= 2 if best == origin else 1.3


def _beyond_worse_point(best: Point, worse: Point, point: Point) -> bool:
    """Whether `point` lies at or past `worse` along one axis, so that a trial of it is likely wasted."""
    changed = [k for k in range(len(best)) if not best[k] == worse[k] == point[k]]
    if len(changed) != 1:
        return False
    origin, lost, target = (some[changed[0]] for some in (best, worse, point))
    return min(origin, target) < lost < max(origin, target) or math.isclose(lost, target, rel_tol=0.004)


def _moves(count: int, step: float, rng: random.Random) -> Iterator[Move]:
    """Yield a move along each axis, and then some diagonal ones, since the settings interact."""
    for k in range(count):
        yield tuple(step * (k == j) for j in range(count))
    pairs = [(i, j, sign) for i in range(count) for j in range(i) for sign in (1, -1)]
    for i, j, sign in rng.sample(pairs, min(len(pairs), max(2, count - 2))):
        yield tuple(step * ((k == i) + sign * (k == j)) for k in range(count))
