/**
 * The formulas of a manifest: their rules, and their values for one row.
 *
 * NaN is a missing value. Every instruction is done, both sides of a choice included, and none can throw. The
 * server chose the formula, so callers also pad the time, to `allowance`.
 */

import type { Formula, Instruction } from "../stubs/silentwood_pb";
import { demand } from "./errors";

type Rounding = (value: number) => number;

/** To the nearest whole number, with ties to even. */
export function nearest(x: number): number {
  const up = Math.round(x);
  return up - x === 0.5 ? 2 * Math.round(x / 2) : up;
}

/** Python's `divmod`, in floats of the width that `rounded` gives. */
function wholeDivision(x: number, y: number, rounded: Rounding): [number, number] {
  if (!(Math.abs(rounded(x / y)) < 2 ** 53)) return [NaN, NaN];
  const left = x % y;
  const wraps = left !== 0 && left < 0 !== y < 0;
  const quotient = rounded(rounded(rounded(x - left) / y) - Number(wraps));
  const floor = Math.floor(quotient);
  return [floor + Number(quotient - floor > 0.5), wraps ? left + y : left];
}

/** C's `pow`, which unlike JavaScript's is 1 for a base of 1, and for -1 to an infinite power. */
function power(x: number, y: number): number {
  if (x === 0 && y < 0) return NaN;
  return x === 1 || (x === -1 && Math.abs(y) === Infinity) ? 1 : x ** y;
}

/** JavaScript has none. Below 1 this sums the series of erf, and from there on a continued fraction. */
function erfc(x: number): number {
  const size = Math.min(Math.abs(x), 30);
  let [series, fraction] = [1, size];
  for (let term = 30; term > 0; term--) series = 1 + (series * 2 * size * size) / (2 * term + 1);
  for (let term = 250; term > 0; term--) fraction = size + term / 2 / fraction;
  // The square of a float32 is exact, and its rounding would otherwise be magnified.
  const coarse = Math.fround(size);
  const bell =
    (Math.exp(-coarse * coarse) * Math.exp((coarse - size) * (coarse + size))) / Math.sqrt(Math.PI);
  const tail = size < 1 ? 1 - 2 * size * bell * series : bell / fraction;
  return x < 0 ? 2 - tail : tail;
}

function interpolated(x: number, numbers: number[]): number {
  const count = numbers.length / 2;
  let reached = 0;
  for (let index = 0; index < count; index++) reached += Number(numbers[index] <= x);
  const at = Math.max(reached - 1, 0);
  const [left, base] = [numbers[at], numbers[count + at]];
  if (Number.isNaN(x)) return NaN;
  if (x <= left || reached === count) return base;
  return ((numbers[count + at + 1] - base) / (numbers[at + 1] - left)) * (x - left) + base;
}

interface Context {
  instruction: Instruction;
  inputs: readonly number[];
  rounded: Rounding;
}

type Operation = [arity: number, value: (operands: number[], context: Context) => number];

const unary = (value: (x: number) => number): Operation => [1, ([x]) => value(x)];
const binary = (value: (x: number, y: number) => number | boolean): Operation => [
  2,
  ([x, y]) => Number(value(x, y)),
];
const logarithm = (value: (x: number) => number, pole = 0) => unary((x) => value(x > pole ? x : NaN));

const OPERATIONS = new Map<string, Operation>(
  Object.entries({
    input: [0, (_, { instruction, inputs }) => inputs[instruction.input]],
    number: [0, (_, { instruction }) => instruction.numbers[0]],
    nan: [0, () => NaN],
    table: [1, ([x], { instruction }) => interpolated(x, instruction.numbers)],
    copy: unary((x) => x),
    negate: unary((x) => -x),
    abs: unary(Math.abs),
    floor: unary(Math.floor),
    ceil: unary(Math.ceil),
    round: unary(nearest),
    sqrt: unary(Math.sqrt),
    exp: unary(Math.exp),
    expm1: unary(Math.expm1),
    sin: unary(Math.sin),
    cos: unary(Math.cos),
    erfc: unary(erfc),
    log: logarithm(Math.log),
    log2: logarithm(Math.log2),
    log10: logarithm(Math.log10),
    log1p: logarithm(Math.log1p, -1),
    missing: unary((x) => Number(Number.isNaN(x))),
    add: binary((x, y) => x + y),
    subtract: binary((x, y) => x - y),
    multiply: binary((x, y) => x * y),
    min: binary(Math.min),
    max: binary(Math.max),
    divide: binary((x, y) => x / (y === 0 ? NaN : y)),
    floor_divide: [2, ([x, y], { rounded }) => wholeDivision(x, y, rounded)[0]],
    remainder: [2, ([x, y], { rounded }) => wholeDivision(x, y, rounded)[1]],
    power: binary(power),
    less: binary((x, y) => x < y),
    less_equal: binary((x, y) => x <= y),
    equal: binary((x, y) => x === y),
    not_equal: binary((x, y) => x !== y),
    choose: [3, ([x, y, z]) => (x === 0 ? z : y)],
  } satisfies Record<string, Operation>),
);

function numbersSuit({ operation, numbers }: Instruction): boolean {
  if (operation === "number") return numbers.length === 1 && !Number.isNaN(numbers[0]);
  if (operation !== "table") return numbers.length === 0;
  const ascending = numbers.slice(1, numbers.length / 2).every((x, before) => numbers[before] < x);
  return numbers.length > 0 && numbers.length % 2 === 0 && numbers.every(Number.isFinite) && ascending;
}

/** Refuse a server's formula over so many inputs, unless `evaluate` can take it. */
export function checkFormula({ instructions, results }: Formula, inputs: number): void {
  instructions.forEach((instruction, place) => {
    const { operation, operands, input } = instruction;
    demand(OPERATIONS.get(operation)?.[0] === operands.length, "a formula has an unknown operation");
    demand(
      operands.every((operand) => operand < place),
      "a formula uses a value before it is made",
    );
    demand(input < (operation === "input" ? inputs : 1), "a formula reads an input that does not exist");
    demand(numbersSuit(instruction), "a formula has a bad number or table");
  });
  const exist = results.length > 0 && results.every((result) => result < instructions.length);
  demand(exist, "a formula's result does not exist");
}

export function evaluate({ instructions, results }: Formula, inputs: readonly number[]): number[] {
  const values = new Float64Array(instructions.length);
  instructions.forEach((instruction, place) => {
    const rounded: Rounding = instruction.single ? Math.fround : (value) => value;
    const operands = instruction.operands.map((operand) => rounded(values[operand]));
    const value = OPERATIONS.get(instruction.operation)?.[1](operands, { instruction, inputs, rounded });
    values[place] = rounded(value ?? NaN);
  });
  return results.map((result) => values[result]);
}

/** The milliseconds to allow for a formula, with room for slow numbers on a slow device. */
export function allowance(formula: Formula | undefined): number {
  const steps = formula?.instructions.map(({ numbers }) => 0.05 + 0.0005 * numbers.length) ?? [];
  return steps.reduce((total, step) => total + step, 0);
}
