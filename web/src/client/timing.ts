/** Padding for work on private values, so that how long it took does not show what they were. */

/** Take a whole multiple of so many milliseconds. It waits busily, as a timer would wake at another time than work ends. */
export function evenly<Value>(milliseconds: number, work: () => Value): Value {
  const start = performance.now();
  const value = work();
  const end = start + milliseconds * (Math.floor((performance.now() - start) / milliseconds) + 1);
  while (performance.now() < end);
  return value;
}

/** The first few are slow, until the browser has optimised the code. */
const REHEARSALS = 16;
/** Some browsers' clocks count only whole milliseconds. */
const COARSEST_TICK = 1;

/**
 * What to allow for work whose time depends much on the device: half as much again as it takes here at best.
 * `rehearsal` does that work on public values, which also has the browser compile it before it matters.
 */
export function rehearsedAllowance(rehearsal: () => void): number {
  let least = Infinity;
  for (let count = 0; count < REHEARSALS; count++) {
    const start = performance.now();
    rehearsal();
    least = Math.min(least, performance.now() - start);
  }
  return 1.5 * least + COARSEST_TICK;
}
