/** From scores to what the model's own library would predict. Nothing here throws, whatever the scores. */

import { allowance, evaluate } from "./formulas";
import type { Label, Model } from "./model";
import { evenly } from "./timing";

/** A part is there only if the model gives it. */
export interface Prediction {
  /** A classifier's label, or a decision. */
  label?: Label;
  /** In the order of the classes. */
  probabilities?: number[];
  /** A regressor's value for each target, or 1 or 0 for each class of a model that gives several labels. */
  values?: number[];
  /** The margins. A model that decides gives none. */
  scores?: number[];
}

/** Scores this close are a tie. A forest's votes need the wider margin. */
const TIE = 2 ** -26;
const VOTE_TIE = 2 ** -22;
const EXPECTILE_GAP = 1e-6;

const sigmoid = (scores: number[]) => scores.map((z) => 1 / (1 + Math.exp(-z)));
const softplus = (z: number) => Math.max(z, 0) + Math.log1p(Math.exp(-Math.abs(z)));

const LINKS: Record<string, (scores: number[]) => number[]> = {
  identity: (scores) => scores,
  sigmoid,
  sigmoid_inclusive: sigmoid,
  multilabel: sigmoid,
  softmax(scores) {
    const most = Math.max(...scores);
    const weights = scores.map((z) => Math.exp(z - most));
    const total = weights.reduce((sum, weight) => sum + weight);
    return weights.map((weight) => weight / total);
  },
  hinge: (scores) => scores.map((z) => Number(z > TIE)),
  exp: (scores) => scores.map(Math.exp),
  softplus: (scores) => scores.map(softplus),
  signed_square: (scores) => scores.map((z) => z * Math.abs(z)),
  sorted: (scores) => [...Float64Array.from(scores).sort()],
  expectiles([first, ...steps]) {
    let level = first;
    return [first, ...steps.map((z) => (level += softplus(z) + EXPECTILE_GAP))];
  },
};

/** Any number names some class, and a missing one the first. */
function labelAt(classes: Label[], index: number): Label {
  return classes[Math.floor(Math.min(Math.max(index || 0, 0), classes.length - 1))];
}

function prediction({ link, linkScale, classes, formula }: Model, scores: number[]): Prediction {
  if (classes && (link === "band" || link === "winner")) return { label: labelAt(classes, scores[0]) };
  const linked = formula ? evaluate(formula, scores) : LINKS[link](scores.map((z) => z * linkScale));
  if (!classes) return { scores, values: linked };
  if (formula) {
    const [index, ...probabilities] = linked;
    return { scores, label: labelAt(classes, index), ...(probabilities.length > 0 && { probabilities }) };
  }
  if (link === "multilabel") return { scores, values: LINKS.hinge(scores), probabilities: linked };
  if (classes.length === scores.length) {
    const least = Math.max(...scores) - (link === "identity" && scores.length > 1 ? VOTE_TIE : TIE);
    return {
      scores,
      label: labelAt(
        classes,
        scores.findIndex((z) => z >= least),
      ),
      probabilities: linked,
    };
  }
  const boundary = link === "identity" ? 0.5 + TIE : link === "sigmoid_inclusive" ? -TIE : TIE;
  return { scores, label: classes[Number(scores[0] > boundary)], probabilities: [1 - linked[0], linked[0]] };
}

/** It is padded, since the next query may wait for it. */
export function predict(model: Model, scores: number[]): Prediction {
  return evenly(2 + 0.01 * scores.length + allowance(model.formula), () => prediction(model, scores));
}
