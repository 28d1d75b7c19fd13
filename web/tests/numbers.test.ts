/** Formulas, order keys and links give what the Python client's do, and bad manifests and rows are refused. */

import assert from "node:assert/strict";
import { after, test } from "node:test";

import { create, fromBinary, type MessageInitShape } from "@bufbuild/protobuf";

import { evaluate } from "../src/client/formulas";
import { predict } from "../src/client/links";
import { type Model, readModel } from "../src/client/model";
import { checkSettings } from "../src/client/options";
import { RowEncoder } from "../src/client/rows";
import { readNumber } from "../src/page/form";
import { ManifestSchema, type SchemaSchema } from "../src/stubs/silentwood_pb";
import { assertNear } from "./near";
import { type Native, startPython } from "./stage";

const python = startPython();
after(python.end);

/** These may differ from NumPy's in their last bits. All others are exact. */
const INEXACT = /^(log|exp|sin$|cos|erfc|power)/;

interface Entry<Case> {
  name?: string;
  single?: boolean;
  manifest: string;
  cases: Case[];
}

async function oracle<Case>(part: string): Promise<(Entry<Case> & { model: Model })[]> {
  const entries = await python.call<Entry<Case>[]>("oracle", { part });
  assert.ok(entries.length > 0);
  const read = (text: string) => readModel(fromBinary(ManifestSchema, Buffer.from(text, "base64")), 64);
  return entries.map((entry) => ({ ...entry, model: read(entry.manifest) }));
}

function modelWith(
  schema: Partial<Exclude<MessageInitShape<typeof SchemaSchema>, { $typeName: string }>>,
  manifest = {},
) {
  const usual = {
    features: [{ name: "x" }],
    columns: 1,
    outputs: 1,
    link: "identity",
    linkScale: 1,
    bits: 32,
  };
  return readModel(
    create(ManifestSchema, { schema: { ...usual, ...schema }, circuit: "packed", blocks: 1, ...manifest }),
    64,
  );
}

const labels = (...texts: string[]) => ({
  labels: texts.map((value) => ({ value: { case: "text" as const, value } })),
});

test("every operation of a formula", async () => {
  for (const { name = "", single, model, cases } of await oracle<string[]>("operations")) {
    assert.ok(model.formula);
    for (const [right, ...inputs] of cases.map((texts) => texts.map(Number))) {
      const [found]: number[] = evaluate(model.formula, inputs);
      const room = INEXACT.test(name) ? Math.abs(right) * (single ? 4e-7 : 4e-15) : 0;
      const same =
        found === right || Object.is(found, right) || (room < Infinity && Math.abs(found - right) <= room);
      assert.ok(same, `${name}(${inputs.join()}) in ${single ? 32 : 64} bits is ${right}, not ${found}`);
    }
  }
});

test("order keys at every width", async () => {
  for (const { model, cases } of await oracle<string[]>("keys")) {
    for (const [value, key] of cases)
      assert.deepEqual(new RowEncoder(model).orderKeys([Number(value)]), [BigInt(key)]);
  }
});

test("every link, and its ties", async () => {
  for (const { model, cases } of await oracle<[number[], Native]>("predictions")) {
    for (const [scores, right] of cases) assertNear(predict(model, scores), right, 1e-14);
  }
});

test("a formula takes its allowance, however quick its values", () => {
  const instructions = Array.from({ length: 1000 }, () => ({ operation: "input" }));
  const formula = { instructions, results: [0] };
  const derived = modelWith({ features: [{ column: 1, formula }], inputs: [{}] });
  const linked = modelWith({ link: "formula", formula });
  for (const work of [() => new RowEncoder(derived).orderKeys([1]), () => predict(linked, [1])]) {
    const start = performance.now();
    work();
    assert.ok(performance.now() - start >= 50);
  }
});

test("a manifest that breaks a rule is refused", () => {
  const formula = (instruction: object) => ({
    link: "formula",
    formula: { instructions: [instruction], results: [0] },
  });
  const schemas = [
    { features: [] },
    { features: [{}, {}], columns: 2 },
    { features: [{ column: 1 }] },
    { features: [{ categories: labels("a", "a") }] },
    { bits: 16 },
    { bits: 8 },
    { outputs: 1025 },
    { link: "constructor" },
    { link: "band" },
    { link: "winner", classes: labels("a") },
    { linkScale: NaN },
    { classes: labels("a", "b", "c") },
    { classes: labels("a", "b".repeat(257)) },
    formula({ operation: "toString" }),
    formula({ operation: "negate", operands: [0] }),
    formula({ operation: "input", input: 1 }),
    formula({ operation: "number" }),
  ];
  for (const schema of schemas)
    assert.throws(() => modelWith(schema), { fault: "protocol" }, JSON.stringify(schema));
  for (const blocks of [0, 2 ** 14 + 1])
    assert.throws(() => modelWith({}, { blocks }), { fault: "protocol" });
  assert.throws(() => modelWith({}, { circuit: "paper" }), { fault: "unsupported" });
});

test("a row goes by name or by place, and a bad one is refused", () => {
  const features = [{ name: "town", column: 1, categories: labels("Oslo", "7") }, { name: "age" }];
  const encoder = new RowEncoder(modelWith({ features, columns: 2 }));
  assert.deepEqual(encoder.fields, [{ name: "age" }, { name: "town", categories: ["Oslo", "7"] }]);
  assert.deepEqual(encoder.orderKeys({ town: 7, age: null, spare: 1 }), [0xbf800000n, 0n]);
  assert.deepEqual(encoder.orderKeys([0, "Lima"]), encoder.orderKeys([-0, { other: true }]));
  for (const row of [[1], ["1", "Oslo"], { age: 1 }, [{ other: true as const }, null]]) {
    assert.throws(() => encoder.orderKeys(row), { fault: "input" });
  }
});

test("a typed number is read in one way, or not at all", () => {
  const read = [" ", "-.5", "\u22123e2 ", "+7."].map(readNumber);
  assert.deepEqual(
    read,
    [null, -0.5, -300, 7].map((cell) => ({ cell })),
  );
  for (const text of ["1,250", "1 000", "0x10", "12kg", "NaN", "1e999", "-"])
    assert.ok("problem" in readNumber(text), text);
});

test("bad options are refused", () => {
  for (const address of ["example.org:443", "https://example.org", "ws://example.org"]) {
    assert.throws(() => checkSettings(address, {}), { fault: "input" });
  }
  for (const options of [{ expect: "" }, { token: "two words" }, { retryFor: NaN }, { timeout: 0 }]) {
    assert.throws(() => checkSettings("wss://example.org", options), { fault: "input" });
  }
});
