/**
 * What each round's plaintexts hold, for the packed circuit and for the rounds that decide.
 *
 * A round turns what the last one decrypted into plaintexts of its own. Nothing here can fail, and the count
 * and size of the plaintexts follow from the manifest alone, whatever the values.
 */

import { range } from "./bytes";
import { type KeyPlan, pathsPlan, replyPlan, RINGS } from "./rings";
import type { Model } from "./model";

export type Plaintexts = Float64Array[];

export interface Round {
  plan: KeyPlan;
  /** How many ciphertexts go up, and how many come back. */
  sent: number;
  answered: number;
  /** Whether only the constant term of each comes back. */
  scalar: boolean;
}

export interface Layout {
  rounds: Round[];
  /** The plaintexts of the first round, from a row's order keys. */
  encode: (keys: bigint[]) => Plaintexts;
  /** For each round but the last: from its decrypted answers to the plaintexts of the next. */
  responses: ((answers: Plaintexts) => Plaintexts)[];
  /** From the last round's answers to the scores, or to the index of a label. */
  decode: (answers: Plaintexts) => number[];
}

const T = RINGS.packed_scores.plainModulus;
const RUN = 1024;
const DIGITS = 20;
const FLAGS = 61;

/** 1 or 0, without a branch, for whole numbers in [0, 2^31). */
function equal(one: number, other: number): number {
  return ((one ^ other) - 1) >>> 31;
}

function sum(values: number[]): number {
  return values.reduce((total, value) => total + value, 0);
}

function scoring(model: Model, outputs: number): Layout {
  const planes = model.bits === 64 ? 2 : 1;
  const digits = model.bits / 4 / planes;
  const lanes = RUN / digits;
  const groups = Math.ceil(model.features.length / lanes);
  const plan = pathsPlan(model.bits);

  function plane(group: bigint[], number: number): Float64Array {
    const slots = new Float64Array(plan.ring.degree);
    for (let lane = 0; lane < lanes; lane++) {
      // The leading 1 gives every key as many hexadecimal digits.
      const text = (group[lane % group.length] | (1n << BigInt(model.bits))).toString(16);
      for (let digit = 0; digit < digits; digit++) {
        slots[RUN * parseInt(text[1 + digit * planes + number], 16) + lanes * digit + lane] = 1;
      }
    }
    return slots;
  }

  return {
    rounds: [
      { plan, sent: groups * planes, answered: model.blocks, scalar: false },
      { plan: replyPlan(RINGS.packed_scores), sent: model.blocks, answered: outputs, scalar: true },
    ],
    encode: (keys) =>
      range(groups).flatMap((group) =>
        range(planes).map((number) => plane(keys.slice(group * lanes, (group + 1) * lanes), number)),
      ),
    responses: [
      (blocks) => blocks.map((slots) => slots.subarray(0, slots.length / 2).map((slot) => equal(slot, 0))),
    ],
    decode: (results) => results.map(([score]) => (score - T * Number(score > T / 2)) / 2 ** model.scaleBits),
  };
}

/** A round that decides. Each of its groups sends some inputs, and gets some outputs back. */
function deciding(groups: number, inputs: number, outputs: number) {
  const ring = RINGS.decisions;
  const copies = Math.min(outputs, Math.floor(ring.degree / (groups * inputs)));
  const round: Round = {
    plan: replyPlan(ring),
    sent: 1,
    answered: Math.ceil(outputs / copies),
    scalar: false,
  };
  return {
    round,
    pack(values: number[]): Plaintexts {
      const slots = new Float64Array(ring.degree);
      for (let copy = 0; copy < copies; copy++) slots.set(values, copy * values.length);
      return [slots];
    },
    unpack(answers: Plaintexts, group = 0): number[] {
      return range(outputs).map((output) => {
        const start = ((output % copies) * groups + group) * inputs;
        const shares = answers[Math.floor(output / copies)].subarray(start, start + inputs);
        return shares.reduce((total, share) => total + share) % ring.plainModulus;
      });
    },
  };
}

/** For a point in [0, T): whether its first digit is 1 to 4, and whether each other is 1 to 3. */
function flags(point: number): number[] {
  const fifth = Math.ceil(T / 5);
  const first = Math.floor(point / fifth);
  const rest = range(DIGITS - 1).map((place) => ((point - first * fifth) / 4 ** (DIGITS - 2 - place)) & 3);
  const oneHot = (digit: number, most: number) => range(most).map((value) => equal(digit, value + 1));
  return [...oneHot(first, 4), ...rest.flatMap((digit) => oneHot(digit, 3))];
}

function band(model: Model, labels: number): Layout {
  const scores = scoring(model, 1);
  const tests = deciding(1, FLAGS, DIGITS * (labels - 1));
  return {
    rounds: [...scores.rounds, tests.round],
    encode: scores.encode,
    responses: [...scores.responses, ([[masked]]) => tests.pack(flags(masked))],
    decode(answers) {
      const zeros = tests.unpack(answers).map((output) => equal(output, 0));
      return [
        sum(range(labels - 1).map((run) => Math.max(...zeros.slice(run * DIGITS, (run + 1) * DIGITS)))),
      ];
    },
  };
}

function winner(model: Model, labels: number): Layout {
  const scores = scoring(model, labels);
  const pairs = range(labels).flatMap((earlier) =>
    range(labels)
      .slice(earlier + 1)
      .map((later) => [earlier, later]),
  );
  const tests = deciding(pairs.length, FLAGS, 2 * DIGITS);
  const tally = deciding(1, (labels - 1) * labels, labels);

  function differences(masked: Plaintexts): Plaintexts {
    return tests.pack(
      pairs.flatMap(([earlier, later]) => flags((masked[later][0] - masked[earlier][0] + T) % T)),
    );
  }

  function losses(answers: Plaintexts): Plaintexts {
    const totals = range(labels - 1).fill(0);
    pairs.forEach(([earlier], pair) => {
      const outputs = tests.unpack(answers, pair);
      totals[earlier] += sum(
        range(DIGITS).map((place) => equal(outputs[place], 0) * outputs[DIGITS + place]),
      );
    });
    return tally.pack(totals.flatMap((total) => range(labels).map((value) => equal(total % labels, value))));
  }

  return {
    rounds: [...scores.rounds, tests.round, tally.round],
    encode: scores.encode,
    responses: [...scores.responses, differences, losses],
    decode: (answers) => [
      Math.max(...tally.unpack(answers).map((output, label) => equal(output, 0) * label)),
    ],
  };
}

export function layoutFor(model: Model): Layout {
  const labels = model.classes?.length ?? 0;
  if (model.link === "band") return band(model, labels);
  return model.link === "winner" ? winner(model, labels) : scoring(model, model.outputs);
}
