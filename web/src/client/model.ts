/** What a greeting says of a model. It is bounded and checked here, before anything is built on it. */

import { create, toBinary } from "@bufbuild/protobuf";

import * as wire from "../stubs/silentwood_pb";
import { type Bytes, hex, sha256 } from "./bytes";
import { demand, SilentWoodError } from "./errors";
import { checkFormula } from "./formulas";

/** A class or a category. An integer is a BigInt only where a number could not hold it. */
export type Label = string | number | bigint | boolean;

export interface Feature {
  name: string;
  column: number;
  categories?: Label[];
  low?: number;
  high?: number;
  formula?: wire.Formula;
}

export interface Model {
  features: Feature[];
  /** The columns that derived features are computed from. */
  inputs: Feature[];
  bits: number;
  outputs: number;
  link: string;
  linkScale: number;
  classes?: Label[];
  formula?: wire.Formula;
  scaleBits: number;
  blocks: number;
}

/** What this client names in its greeting. It sends no batches, but must see every offer to check a digest of them all. */
export const UNDERSTOOD = ["formulas", "decisions", "short-batches"];

const MAX_FEATURES = 8192;
const MAX_OUTPUTS = 1024;
const MAX_CATEGORIES = 2 ** 16 - 3;
const MAX_CLASS_LENGTH = 256;
const MOST_DECIDED = new Map([
  ["band", 64],
  ["winner", 16],
]);
const CLASSIFIER_LINKS = ["identity", "sigmoid", "sigmoid_inclusive", "softmax", "hinge", "multilabel"];
const REGRESSOR_LINKS = [
  "identity",
  "sigmoid",
  "hinge",
  "exp",
  "softplus",
  "signed_square",
  "sorted",
  "expectiles",
];

function bound(what: string, value: number, least: number, most: number): void {
  demand(least <= value && value <= most, `the manifest has ${value} ${what}, outside ${least} to ${most}`);
}

function count<Item>(items: Item[], size: (item: Item) => number): number {
  return items.reduce((total, item) => total + size(item), 0);
}

function distinct(values: unknown[]): boolean {
  return new Set(values).size === values.length;
}

/** Equal for labels that are one value, as 1, 1n and true are. */
export function labelKey(label: Label): string | number | bigint {
  if (typeof label === "string") return label;
  return typeof label !== "number" || Number.isInteger(label) ? BigInt(label) : label;
}

function readLabels(message: wire.Labels | undefined): Label[] | undefined {
  const labels = message?.labels.map(({ value: { value } }) => {
    demand(value !== undefined && !Number.isNaN(value), "a label has no value");
    return typeof value === "bigint" && Number.isSafeInteger(Number(value)) ? Number(value) : value;
  });
  demand(!labels || distinct(labels.map(labelKey)), "a label is repeated");
  return labels;
}

function readFeature({ name, column, categories, low, high, formula }: wire.Feature, bits: number): Feature {
  bound("categories of one feature", categories?.labels.length ?? 0, 0, MAX_CATEGORIES);
  const span = (high ?? NaN) - (low ?? NaN);
  const ranged = bits === 16 && !categories;
  demand(ranged ? span > 0 && span < Infinity : (low ?? high) === undefined, "a feature has a bad range");
  return { name, column, categories: readLabels(categories), low, high, formula };
}

function checkCounts(manifest: wire.Manifest, schema: wire.Schema): void {
  const all = [...schema.features, ...schema.inputs];
  const instructions = [schema, ...all].flatMap(({ formula }) => formula?.instructions ?? []);
  const lists = [schema.classes, ...all.map(({ categories }) => categories)];
  bound("features", schema.features.length, 1, MAX_FEATURES);
  bound("inputs", schema.inputs.length, 0, MAX_FEATURES);
  bound("columns", schema.columns, 0, 2 ** 20);
  bound("outputs", schema.outputs, 1, MAX_OUTPUTS);
  bound(
    "labels",
    count(lists, (list) => list?.labels.length ?? 0),
    0,
    2 ** 20,
  );
  bound("operations in its formulas", instructions.length, 0, 2 ** 14);
  bound(
    "numbers in its formulas",
    count(instructions, ({ numbers }) => numbers.length),
    0,
    2 ** 18,
  );
  bound("blocks", manifest.blocks, 1, 2 ** 14);
  bound("scale bits", manifest.scaleBits, -512, 512);
}

function checkColumns({ features, inputs }: Model, { columns, named }: wire.Schema): void {
  const plain = features.filter(({ formula }) => !formula);
  const read = [...plain, ...inputs];
  demand(read.length > 0 && read.every(({ column }) => column < columns), "a column is out of range");
  demand(distinct(plain.map(({ column }) => column)), "a column is repeated");
  demand(
    distinct(inputs.map(({ column, categories }) => 2 * column + Number(!categories))),
    "an input is repeated",
  );
  demand(
    inputs.every(({ formula }) => !formula),
    "an input has a formula",
  );
  const names = new Map(read.map(({ column, name }) => [column, name]));
  const oneEach =
    read.every(({ column, name }) => names.get(column) === name) && distinct([...names.values()]);
  demand(!named || oneEach, "a column has two names, or two columns have one");
  for (const { formula, column } of features) {
    if (!formula) continue;
    demand(
      column >= columns && formula.results.length === 1,
      "a derived feature is also a column, or not one value",
    );
    checkFormula(formula, inputs.length);
  }
}

function checkOutputs({ link, linkScale, outputs, classes, formula, scaleBits }: Model): void {
  const links = classes ? [...CLASSIFIER_LINKS, ...MOST_DECIDED.keys()] : REGRESSOR_LINKS;
  demand(formula ? link === "formula" : links.includes(link), "the link function is unknown");
  demand(linkScale > 0 && linkScale < Infinity, "the link's scale is not a positive number");
  if (formula) {
    checkFormula(formula, outputs);
    bound("results of a formula", formula.results.length, 1, MAX_OUTPUTS + Number(Boolean(classes)));
  }
  if (!classes) return;
  const most = MOST_DECIDED.get(link);
  bound("classes", classes.length, most ? 2 : 1, most ?? MAX_OUTPUTS);
  demand(
    classes.every((label) => Array.from(String(label)).length <= MAX_CLASS_LENGTH),
    "a class label is too long",
  );
  const binary = outputs === 1 && classes.length === 2 && link !== "softmax" && link !== "multilabel";
  if (most) demand(outputs === 1 && scaleBits === 0, "a decision has scores");
  else if (formula)
    demand([1, 1 + classes.length].includes(formula.results.length), "a formula does not suit the classes");
  else demand(binary || classes.length === outputs, "the classes do not suit the outputs");
}

/** The model behind a manifest of single rows, whose width may be at most `bits`. */
export function readModel(manifest: wire.Manifest, bits: number): Model {
  const { schema, circuit, scaleBits, blocks } = manifest;
  demand(schema, "the manifest has no schema");
  if (circuit !== "packed") {
    throw new SilentWoodError(
      "unsupported",
      "the browser's client has only the packed circuit: serve the model with that",
    );
  }
  demand(
    [16, 32, 64].includes(schema.bits) && schema.bits <= bits,
    "the width is not one that was asked for",
  );
  checkCounts(manifest, schema);
  const model = {
    features: schema.features.map((feature) => readFeature(feature, schema.bits)),
    inputs: schema.inputs.map((input) => readFeature(input, 64)),
    bits: schema.bits,
    outputs: schema.outputs,
    link: schema.link,
    linkScale: schema.linkScale,
    classes: readLabels(schema.classes),
    formula: schema.formula,
    scaleBits,
    blocks,
  };
  checkColumns(model, schema);
  checkOutputs(model);
  return model;
}

export function manifestDigest(manifest: wire.Manifest): Promise<Bytes> {
  return sha256(toBinary(wire.ManifestSchema, manifest));
}

async function offersDigest(first: wire.Manifest, others: wire.Offer[]): Promise<string> {
  demand(others.length <= 8, "it makes over 8 further offers");
  const { schema, revision } = first;
  const further = others.map(({ circuit, scaleBits, blocks, repetition }) =>
    create(wire.ManifestSchema, { schema, revision, circuit, scaleBits, blocks, repetition }),
  );
  const digests = await Promise.all([first, ...further].map(manifestDigest));
  return hex(others.length ? await sha256("silentwood offers 1", ...digests) : digests[0]);
}

/**
 * The digests by which a greeting may be pinned. The first covers every offer, though this client takes only one.
 * The others cover what a client is shown that knows of no short batches, and the offer of single rows alone.
 */
export function pinnableDigests(first: wire.Manifest, others: wire.Offer[]): Promise<string[]> {
  const full = others.filter(({ circuit }) => !circuit.endsWith("-short"));
  return Promise.all([others, full, []].map((covered) => offersDigest(first, covered)));
}
