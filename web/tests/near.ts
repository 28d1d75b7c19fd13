/** Comparing predictions. */

import assert from "node:assert/strict";

import type { Native } from "./stage";

export function assertNear(found: Native, right: Native, tolerance: number): void {
  assert.equal(found.label, right.label);
  for (const part of ["probabilities", "values"] as const) {
    assert.equal(found[part]?.length, right[part]?.length);
    right[part]?.forEach((value, place) => {
      const gap = Math.abs((found[part]?.[place] ?? NaN) - value);
      assert.ok(
        gap <= tolerance * Math.max(1, Math.abs(value)),
        `${part}: ${found[part]?.join()} for ${right[part]?.join()}`,
      );
    });
  }
}
