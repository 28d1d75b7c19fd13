/** The command `npm run measure`: the download, a warm query beside the Python client's, and the page's longest block. */

import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { gzipSync } from "node:zlib";

import { fill, startStage } from "../tests/stage";

const median = (values: number[]) => values.toSorted((one, other) => one - other)[values.length >> 1];

const stage = await startStage();
try {
  const served = await stage.serve("cancer");
  const python = median((await stage.python.call<number[]>("seconds", { model: "cancer" })).slice(1)) * 1000;

  const start = performance.now();
  const page = await stage.open(served);
  // The browser reports each task of over 50 ms, those before this call included.
  const blocks = await page.evaluateHandle(() => {
    const found: number[] = [];
    const observer = new PerformanceObserver((list) =>
      found.push(...list.getEntries().map(({ duration }) => duration)),
    );
    observer.observe({ type: "longtask", buffered: true });
    return found;
  });
  await page.getByText("Your keys are ready").waitFor();
  const ready = (performance.now() - start) / 1000;

  const times = [];
  for (const [index, row] of served.rows.entries()) {
    await fill(page, row);
    // From the press of the button until the answer is in the page.
    const [milliseconds, label] = await page.evaluate(async () => {
      const [answer, pressed] = [document.querySelector("#answer") as Node, performance.now()];
      document.querySelector<HTMLElement>("#ask")?.click();
      await new Promise((resolve) => new MutationObserver(resolve).observe(answer, { childList: true }));
      return [performance.now() - pressed, answer.firstChild?.textContent] as const;
    });
    if (label !== String(served.answers[index].label))
      throw new Error(`row ${index} did not get XGBoost's label`);
    times.push(milliseconds);
  }

  const files = await Promise.all([...stage.fetched].map((name) => readFile(join(stage.folder, name))));
  const size = files.reduce((total, data) => total + gzipSync(data).length, 0);
  const [warm, longest] = [median(times.slice(1)), Math.max(0, ...(await blocks.jsonValue()))];
  console.log(`download, with gzip: ${Math.round(size / 1000)} kB in ${files.length} files`);
  console.log(`from opening the page until the keys are ready: ${ready.toFixed(1)} s`);
  console.log(`a warm query, median of ${times.length - 1}: ${warm.toFixed(0)} ms`);
  console.log(`the Python client's: ${python.toFixed(0)} ms, so the ratio is ${(warm / python).toFixed(2)}`);
  console.log(`the page's longest block: ${longest ? `${longest.toFixed(0)} ms` : "under 50 ms"}`);
} finally {
  await stage.end();
}
