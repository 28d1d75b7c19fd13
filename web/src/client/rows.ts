/** From a row's cells to the order keys that a query encrypts. Every cell is checked before anything is sent. */

import { oneLine, SilentWoodError } from "./errors";
import { allowance, evaluate, nearest } from "./formulas";
import { type Feature, type Label, labelKey, type Model } from "./model";
import { evenly } from "./timing";

/** A column that a row must give. It takes numbers unless it has `categories`. */
export interface Field {
  name: string;
  categories?: Label[];
}

/** `null` and NaN are missing values, and `{ other: true }` is any category that is not listed. */
export type Cell = Label | null | { other: true };

/** Cells by the names of the fields, or in their order. */
export type Row = Readonly<Record<string, Cell>> | readonly Cell[];

const LEVELS = 2 ** 16 - 3;
const FIRST_LEVEL = 2n;

/** The order key of a number at 32 or 64 bits. It is 0 for a missing one. */
export function orderKey(value: number, bits: number): bigint {
  const rounded = bits === 64 ? value : Math.fround(value);
  const size = Math.abs(rounded);
  const magnitude =
    bits === 64
      ? new BigUint64Array(Float64Array.of(size).buffer)[0]
      : BigInt(new Uint32Array(Float32Array.of(size).buffer)[0]);
  const half = 1n << BigInt(bits - 1);
  return Number.isNaN(rounded) ? 0n : rounded < 0 ? half - 1n - magnitude : half + magnitude;
}

/** At 16 bits. A feature with categories has no range, and in the default one each code is its own level. */
function quantisedKey(value: number, { low = 0, high = LEVELS }: Feature): bigint {
  const clamped = Math.min(Math.max(Math.fround(value), low), high);
  return Number.isNaN(clamped)
    ? 0n
    : FIRST_LEVEL + BigInt(nearest(((clamped - low) / (high - low)) * LEVELS));
}

/** Gives a cell's number, or its category's code, or undefined if the feature cannot take it. */
type CellReader = (cell: unknown) => number | undefined;

function cellReader({ categories }: Feature): CellReader {
  const codes = new Map(categories?.map((label, code) => [labelKey(label), code]));
  const spelt = new Map(categories?.map((label, code) => [String(label), code]));
  return (cell) => {
    if (cell === null || Number.isNaN(cell)) return NaN;
    if (typeof cell === "object") return "other" in cell ? categories?.length : undefined;
    if (!["string", "number", "bigint", "boolean"].includes(typeof cell)) return undefined;
    const label = cell as Label;
    if (!categories) return typeof label === "string" ? undefined : Number(label);
    // A form or a spreadsheet turns 7 into "7", and back.
    return codes.get(labelKey(label)) ?? spelt.get(String(label)) ?? categories.length;
  };
}

export class RowEncoder {
  readonly fields: Field[];
  /** For each feature that is not derived, and for each input: its field, and how it is read. */
  private readonly readers = new Map<Feature, [place: number, read: CellReader]>();
  private readonly milliseconds: number;

  constructor(private readonly model: Model) {
    const read = [...model.features.filter(({ formula }) => !formula), ...model.inputs];
    const columns = new Map<number, Feature[]>();
    for (const feature of read.sort((one, other) => one.column - other.column)) {
      columns.set(feature.column, [...(columns.get(feature.column) ?? []), feature]);
    }
    this.fields = [...columns].map(([column, features], place) => {
      for (const feature of features) this.readers.set(feature, [place, cellReader(feature)]);
      const name = features[0].name || `column ${column + 1}`;
      if (features.some(({ categories }) => !categories)) return { name };
      return { name, categories: [...new Set(features.flatMap(({ categories }) => categories ?? []))] };
    });
    this.milliseconds = [...model.features, ...model.inputs].reduce(
      (total, { formula }) => total + 0.02 + allowance(formula),
      2,
    );
  }

  /** Reading the cells is padded too, since a category is found sooner or later than another. */
  orderKeys(row: Row): bigint[] {
    const { features, inputs, bits } = this.model;
    return evenly(this.milliseconds, () => {
      const values = this.values(row);
      const given = inputs.map((input) => values.get(input) ?? NaN);
      return features.map((feature) => {
        const value = feature.formula ? evaluate(feature.formula, given)[0] : (values.get(feature) ?? NaN);
        return bits === 16 ? quantisedKey(value, feature) : orderKey(value, bits);
      });
    });
  }

  private values(row: Row): Map<Feature, number> {
    const cells = this.cells(row);
    const values = new Map<Feature, number>();
    for (const [feature, [place, read]] of this.readers) {
      const value = read(cells[place]);
      if (value === undefined) {
        const wanted = feature.categories ? "a category" : "a number";
        throw new SilentWoodError(
          "input",
          `'${oneLine(this.fields[place].name)}' takes ${wanted}, or null if it is missing`,
        );
      }
      values.set(feature, value);
    }
    return values;
  }

  private cells(row: unknown): unknown[] {
    if (typeof row !== "object" || row === null)
      throw new SilentWoodError("input", "a row is an object or an array");
    if (!Array.isArray(row)) {
      const named = new Map<string, unknown>(Object.entries(row));
      return this.fields.map(({ name }) => named.get(name));
    }
    if (row.length !== this.fields.length) {
      throw new SilentWoodError(
        "input",
        `the row has ${row.length} cells, and the model takes ${this.fields.length}`,
      );
    }
    return row;
  }
}
