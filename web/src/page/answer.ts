/** An answer, as a person reads it. */

import type { Answer, Description } from "../client/index";
import { element, shown } from "./elements";

const MOST_CLASSES = 8;
const figure = new Intl.NumberFormat("en", { maximumSignificantDigits: 7 });
const percent = new Intl.NumberFormat("en", { style: "percent", minimumFractionDigits: 1 });

function verdict(text: string): Node {
  return element("p", { className: "verdict" }, text);
}

function chances(probabilities: number[], names: string[]): Node {
  const ranked = probabilities.map((value, place) => ({ value, name: names[place] }));
  const lines = ranked
    .sort((one, other) => other.value - one.value)
    .slice(0, MOST_CLASSES)
    .flatMap(({ value, name }) => [
      element("dt", {}, name),
      element("dd", {}, percent.format(value)),
      // A bar throws at a value that is not finite, which a server could bring about.
      element(
        "dd",
        { className: "bar", ariaHidden: "true" },
        element("progress", { value: Math.min(Math.max(value, 0), 1) || 0 }),
      ),
    ]);
  return element("dl", {}, ...lines);
}

export function answerNodes({ label, probabilities, values = [] }: Answer, { classes }: Description): Node[] {
  if (!classes) {
    if (values.length === 1) return [verdict(figure.format(values[0]))];
    const lines = values.flatMap((value, place) => [
      element("dt", {}, `Output ${place + 1}`),
      element("dd", {}, figure.format(value)),
    ]);
    return [element("dl", {}, ...lines)];
  }
  const names = classes.map(shown);
  const text =
    label === undefined ? names.filter((_, place) => values[place]).join(", ") || "None" : shown(label);
  return [verdict(text), ...(probabilities ? [chances(probabilities, names)] : [])];
}
