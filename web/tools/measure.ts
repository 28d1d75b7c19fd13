/** The command `npm run measure`: the download, a warm query beside the Python client's, and the page's longest block. */

import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { gzipSync } from "node:zlib";

import { type Served, startStage } from "../tests/stage";
import { buildSite } from "./site";
import { openTab } from "./tab";

/** A machine's speed drifts, so the two clients take turns. */
const TURNS = 5;

const median = (values: number[]) => values.toSorted((one, other) => one - other)[values.length >> 1];

/** In the page. The browser reports each task of over 50 ms, those before this call included. */
function watchBlocks(): void {
  const blocks: number[] = [];
  Reflect.set(window, "blocks", blocks);
  new PerformanceObserver((list) =>
    blocks.push(...list.getEntries().map(({ duration }) => duration)),
  ).observe({
    type: "longtask",
    buffered: true,
  });
}

/** In the page: the time since it was opened, once its keys are ready. */
async function keysReady(): Promise<number> {
  while (!document.querySelector("#status")?.textContent.includes("Your keys are ready")) {
    if (performance.now() > 60_000) throw new Error("the keys did not get ready");
    await new Promise((resolve) => setTimeout(resolve, 20));
  }
  return performance.now();
}

/** In the page: the time from the press of the button until the answer is there, and the answer. */
async function ask(row: Served["rows"][number]) {
  for (const [place, cell] of row.entries()) {
    const field = document.querySelector(`#field-${place}`) as HTMLInputElement;
    field.value = String(cell ?? "");
    field.dispatchEvent(new Event("input", { bubbles: true }));
  }
  // A person would not press the button before the form has been drawn.
  await new Promise((resolve) => setTimeout(resolve, 200));
  const [answer, pressed] = [document.querySelector("#answer") as Node, performance.now()];
  document.querySelector<HTMLElement>("#ask")?.click();
  await new Promise((resolve, reject) => {
    new MutationObserver(resolve).observe(answer, { childList: true });
    setTimeout(() => reject(new Error("the page gave no answer")), 60_000);
  });
  return [performance.now() - pressed, answer.firstChild?.textContent] as const;
}

const stage = await startStage();
try {
  const { address, rows, answers } = await stage.serve("cancer");
  await buildSite(stage.folder, { address });
  const inPage = await openTab(stage.browser, stage.origin);
  await inPage(watchBlocks);
  const ready = (await inPage(keysReady)) / 1000;

  const turns = [];
  while (turns.length < TURNS) {
    const seconds = await stage.python.call<number[]>("seconds", { model: "cancer" });
    const times = [];
    for (const [index, row] of rows.entries()) {
      const [milliseconds, label] = await inPage(ask, row);
      if (label !== String(answers[index].label)) throw new Error(`row ${index} did not get XGBoost's label`);
      times.push(milliseconds);
    }
    turns.push({ python: seconds.slice(1).map((each) => each * 1000), browser: times.slice(1) });
  }

  const files = await Promise.all([...stage.fetched].map((name) => readFile(join(stage.folder, name))));
  const size = files.reduce((total, data) => total + gzipSync(data).length, 0);
  const times = turns.flatMap(({ browser }) => browser);
  const [warm, python] = [median(times), median(turns.flatMap(({ python }) => python))];
  const ratios = turns.map(({ browser, python }) => (median(browser) / median(python)).toFixed(2));
  const longest = Math.max(0, ...(await inPage(() => Reflect.get(window, "blocks") as number[])));
  console.log(`download, with gzip: ${Math.round(size / 1000)} kB in ${files.length} files`);
  console.log(`from opening the page until the keys are ready: ${ready.toFixed(1)} s`);
  console.log(`a warm query, median of ${times.length}: ${warm.toFixed(0)} ms`);
  console.log(`the Python client's: ${python.toFixed(0)} ms, so the ratio is ${(warm / python).toFixed(2)}`);
  console.log(`that ratio in each turn: ${ratios.join(", ")}`);
  console.log(`the page's longest block: ${longest ? `${longest.toFixed(0)} ms` : "under 50 ms"}`);
} finally {
  await stage.end();
}
