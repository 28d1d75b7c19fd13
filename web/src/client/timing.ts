/** Padding for work on private values, so that how long it took does not show what they were. */

/** Take a whole multiple of so many milliseconds. It waits busily, as a timer would wake at another time than work ends. */
export function evenly<Value>(milliseconds: number, work: () => Value): Value {
  const start = performance.now();
  const value = work();
  const end = start + milliseconds * (Math.floor((performance.now() - start) / milliseconds) + 1);
  while (performance.now() < end);
  return value;
}
