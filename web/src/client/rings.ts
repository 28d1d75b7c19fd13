/** The rings and key plans of single rows, and the sizes that follow. A server never sends parameters. */

import { bitLength, type Bytes, wordBytes } from "./bytes";

export interface Ring {
  degree: number;
  plainModulus: number;
  /** The last one serves only to switch keys. */
  primes: readonly number[];
  /** The bits to which the server cuts the two halves of a ciphertext. */
  widths: readonly [number, number];
}

/** The evaluation keys of one round, each with the level that it is cut to. */
export interface KeyPlan {
  ring: Ring;
  publicLevel: number;
  relinearisation: number;
  rotations: readonly (readonly [step: number, level: number])[];
}

export const SEED_BYTES = 64;
/** A scalar has one coefficient of its first half, and then seven zeros. */
const SCALAR_COEFFICIENTS = 8;

const PATHS = [
  1125899903107073, 1125899903500289, 1125899903795201, 1125899903827969, 1125899903991809, 1125899904679937,
];

export const RINGS = {
  packed_paths: { degree: 16384, plainModulus: 65537, primes: PATHS, widths: [20, 27] },
  packed_wide_paths: {
    degree: 16384,
    plainModulus: 65537,
    primes: [1125899902124033, ...PATHS],
    widths: [20, 27],
  },
  packed_scores: {
    degree: 8192,
    plainModulus: 2 ** 40,
    primes: [1125899905351681, 1125899905744897, 1125899906629633, 1125899906826241],
    widths: [44, 50],
  },
  decisions: {
    degree: 8192,
    plainModulus: 65537,
    primes: [34358788097, 34359214081, 34359361537, 34359410689],
    widths: [20, 27],
  },
} as const satisfies Record<string, Ring>;

/** The plan of round 1, for order keys of so many bits. */
export function pathsPlan(bits: number): KeyPlan {
  const ring = bits === 64 ? RINGS.packed_wide_paths : RINGS.packed_paths;
  const top = ring.primes.length - 1;
  const at = (level: number, ...steps: number[]) => steps.map((step) => [step, level] as const);
  return {
    ring,
    publicLevel: 3,
    relinearisation: bits === 16 ? 4 : top,
    rotations: [
      ...(bits === 16 ? at(top, 0, 1024) : at(top, 0, 1024, 128)),
      ...at(4, 256, 512),
      ...at(3, 149, 16, 128, 256, 512, 1024),
    ],
  };
}

/** The plan of any later round, which needs only a public key. */
export function replyPlan(ring: Ring): KeyPlan {
  return { ring, publicLevel: 3, relinearisation: 0, rotations: [] };
}

/** Each distinct step, in the order of first mention, with the highest level given for it. */
export function rotationLevels(plan: KeyPlan): Map<number, number> {
  const levels = new Map<number, number>();
  for (const [step, level] of plan.rotations) levels.set(step, Math.max(level, levels.get(step) ?? 0));
  return levels;
}

/** A plan as the key digest takes it. */
export function planBytes({ ring, publicLevel, relinearisation, rotations }: KeyPlan): Bytes {
  const { degree, plainModulus, primes } = ring;
  const keys = [publicLevel, relinearisation, rotations.length, ...rotations.flat()];
  return wordBytes([degree, plainModulus, primes.length, ...primes, ...keys]);
}

function pairSize(ring: Ring, primes: readonly number[]): number {
  return primes.reduce((size, prime) => size + (ring.degree * bitLength(prime)) / 8, SEED_BYTES);
}

export function freshSize(ring: Ring): number {
  return pairSize(ring, ring.primes.slice(0, -1));
}

export function keysSize(plan: KeyPlan): number {
  const { ring } = plan;
  return [plan.relinearisation, ...rotationLevels(plan).values()].reduce(
    (size, level) =>
      size + level * pairSize(ring, [...ring.primes.slice(0, level), ...ring.primes.slice(-1)]),
    pairSize(ring, ring.primes.slice(0, plan.publicLevel)),
  );
}

export function releasedSize({ degree, widths }: Ring, scalar: boolean): number {
  return ((scalar ? SCALAR_COEFFICIENTS : degree) * widths[0] + degree * widths[1]) / 8;
}
