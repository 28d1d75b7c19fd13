/** The page and the library in Chromium, against real servers. The oracle is each model's own library. */

import assert from "node:assert/strict";
import { after, afterEach, test } from "node:test";

import { build } from "esbuild";
import type { Page } from "playwright-core";

import vectors from "../../docs/wire-vectors.json";
import type * as Library from "../src/client/index";
import { assertNear } from "./near";
import { fill, type Native, type Served, startStage, submit } from "./stage";
import type * as Vectors from "./vectors";

const stage = await startStage();
after(() => stage.end());
afterEach(() => assert.deepEqual(stage.faults.splice(0), []));

const TOKEN = "a+token/of?sixteen>characters~~~";
const WRONG = "0".repeat(64);
const problem = (page: Page) => page.locator("#problem:not(:empty)").innerText();
const bytes = async (page: Page, kind: string) =>
  Number((await page.innerText(`#${kind}-bytes`)).replace(/\D/g, ""));

async function assertShows(page: Page, { label, probabilities, values }: Native): Promise<void> {
  const said = await submit(page);
  if (values) assertNear({ values: [Number(said.replaceAll(",", ""))] }, { values }, 1e-6);
  else assert.equal(said, String(label));
  const bars = await page
    .locator("#answer progress")
    .evaluateAll((all) => all.map((bar) => Number(bar.getAttribute("value"))));
  assertNear({ values: bars }, { values: probabilities?.toSorted((one, other) => other - one) ?? [] }, 1e-6);
}

async function assertAnswers(page: Page, { rows, answers }: Served): Promise<void> {
  for (const [index, row] of rows.entries()) {
    await fill(page, row);
    await assertShows(page, answers[index]);
  }
}

/** The library alone, under the page's policy. */
async function library(address: string, options: Library.Options = {}) {
  const page = await stage.open({ address, expect: WRONG });
  // The page's own script stops at the digest, and is then left out.
  await problem(page);
  await page.route("**/page.js", (route) => route.fulfill({ contentType: "text/javascript", body: "" }));
  await page.reload();
  const remote = await page.evaluateHandle(
    async ([script, address, options]) => {
      const remote = await ((await import(script)) as typeof Library).connect(address, options);
      await remote.ready;
      return remote;
    },
    ["./silentwood.js", address, options] as const,
  );
  return (row: Served["rows"][number]): Promise<Native & { fault?: string }> =>
    remote.evaluate(
      (remote, row) =>
        remote.ask(row).catch((error: unknown) => ({ fault: (error as Library.SilentWoodError).fault })),
      row,
    );
}

test("XGBoost, under a pinned digest", async (t) => {
  const served = await stage.serve("xgboost");
  const page = await stage.open({ ...served, expect: await stage.python.call("digest"), retryFor: 6 });

  await t.test("the keys go up before any row, and are counted", async () => {
    await page.getByText("Your keys are ready").waitFor();
    const envelopes = (await bytes(page, "keys")) - 19151040 - 153664;
    assert.ok(envelopes > 0 && envelopes < 19 * 256, String(envelopes));
  });

  await t.test("bad input gets a sentence and the focus, and nothing is sent", async () => {
    const sent = await bytes(page, "sent");
    await page.getByLabel("height").fill("1,5");
    assert.match(await submit(page), /nothing was sent/);
    assert.match(await page.innerText("#field-1-problem"), /Use a point/);
    assert.equal(await page.locator(":focus").getAttribute("id"), "field-1");
    assert.equal(await bytes(page, "sent"), sent);
  });

  await t.test("the native answers, with missing values", async () => {
    await assertAnswers(page, served);
    assert.equal(Math.round((await bytes(page, "sent")) / (512064 + 153664)), served.rows.length);
  });

  await t.test("an answer goes when a value changes", async () => {
    await page.getByLabel("depth").pressSequentially("1");
    assert.equal(await page.locator(".verdict").count(), 0);
    await fill(page, served.rows[0]);
  });

  await t.test("the worker is under the page's policy", async () => {
    const [worker] = page.workers();
    const address = await stage.python.call<string>("deviate", { how: "" });
    const opens = (address: string) =>
      new Promise((resolve) =>
        Object.assign(new WebSocket(address, "silentwood.v1"), {
          onopen: () => resolve(true),
          onerror: () => resolve(false),
        }),
      );
    assert.equal(await worker.evaluate(opens, address), false);
    assert.deepEqual(await stage.python.call("seen"), []);
    stage.faults.length = 0;
  });

  await t.test("a server that restarts gets the keys again", async () => {
    const keys = await bytes(page, "keys");
    await stage.python.call("stop");
    const answered = assertShows(page, served.answers[0]);
    await page.getByText("Trying again").waitFor();
    await stage.serve("xgboost", { web: new URL(served.address).host });
    await answered;
    assert.equal(await bytes(page, "keys"), 2 * keys);
  });

  await t.test("a lost server gets a sentence", async () => {
    await stage.python.call("stop");
    assert.match(await submit(page), /cannot be reached/);
  });
});

test("a float64 pipeline with categories, whose names stay text, at a phone's width", async () => {
  const served = await stage.serve("pipeline");
  const page = await stage.open(served, { viewport: { width: 320, height: 640 } });
  await assertAnswers(page, served);
  assert.equal(await page.innerText("label[for=field-1]"), "<img src=x onerror=alert(1)>");
  assert.equal(await page.locator("main img").count(), 0);
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 320);
});

test("a derived feature, over TLS with a token, until its budget is spent", async () => {
  const served = await stage.serve("derived", { tls: true, tokens: { ward: TOKEN }, budget: 4 });
  // The certificate's authority was made for this run, and Chromium does not know it.
  const page = await stage.open(served, { ignoreHTTPSErrors: true });
  assert.match(await problem(page), /asks for a token/);
  for (const token of ["not-the-right-token", TOKEN]) {
    await page.getByLabel("Your token").fill(token);
    await page.keyboard.press("Enter");
    if (token !== TOKEN) assert.match(await problem(page), /does not accept this token/);
  }
  await assertAnswers(page, served);
  assert.match(await submit(page), /as many questions as the server allows/);
  assert.match(await problem(await stage.open(served)), /cannot be reached/);
});

test("bands", async () => {
  const served = await stage.serve("bands");
  await assertAnswers(await stage.open({ ...served, expect: await stage.python.call("digest") }), served);
});

test("a wrong digest stops the page at the greeting", async () => {
  await stage.serve("xgboost");
  const page = await stage.open({ address: await stage.python.call("deviate", { how: "" }), expect: WRONG });
  assert.match(await problem(page), /not the one that this page was made for/);
  assert.equal(await page.locator("#row").isVisible(), false);
  assert.match(JSON.stringify(await stage.python.call("seen")), /^\[\["hello \d+"\]\]$/);
});

test("the library at 16 bits", async () => {
  const { address, rows, answers } = await stage.serve("narrow");
  const ask = await library(address);
  for (const [index, row] of rows.entries()) assertNear(await ask(row), answers[index], 1e-6);
});

test("a winner among four classes, and a server that deviates", async (t) => {
  const { rows, answers } = await stage.serve("winner");
  const deviate = (how: string) => stage.python.call<string>("deviate", { how });
  const ask = await library(await deviate(""), { retryFor: 0 });
  async function view(how: string, row = rows[0]) {
    await deviate(how);
    return { ...(await ask(row)), seen: await stage.python.call<string[][]>("seen") };
  }
  const { seen: honest } = await view("");
  assert.deepEqual(
    honest.map((socket) => socket.map((message) => message.split(" ")[0])),
    [["query", "reply", "reply", "reply"]],
  );

  await t.test("every row looks the same, and gets the native label", async () => {
    for (const [index, row] of rows.entries()) {
      const { label, seen } = await view("", row);
      assert.deepEqual([label, seen], [answers[index].label, honest]);
    }
  });

  await t.test("whatever the client decrypts, it sends the same and gives some label", async () => {
    for (const how of ["zeros", "ones", "noise"]) {
      const { label, seen } = await view(how);
      assert.deepEqual(seen, honest);
      assert.ok(answers.some((answer) => answer.label === label));
    }
  });

  await t.test("a damaged challenge gets no reply", async () => {
    for (const how of ["short", "stray", "flipped"]) {
      const { fault, seen } = await view(how);
      assert.deepEqual([fault, seen], ["protocol", [honest[0].slice(0, 1)]]);
    }
  });

  await t.test("without retries, no refusal has a row sent again once a challenge is decrypted", async () => {
    for (const [how, expected] of [
      ["REASON_BUSY", "busy"],
      ["REASON_UNKNOWN_KEYS", "protocol"],
    ]) {
      const { fault, seen } = await view(how);
      assert.deepEqual([fault, seen], [expected, honest]);
    }
  });
});

test("SEAL in the browser", async (t) => {
  const page = await stage.open({ address: await stage.python.call("deviate", { how: "" }), expect: WRONG });
  await build({
    entryPoints: ["tests/vectors.ts"],
    outdir: stage.folder,
    bundle: true,
    format: "esm",
    external: ["module"],
  });
  const module = await page.evaluateHandle(
    (script) => import(script) as Promise<typeof Vectors>,
    "./vectors.js",
  );

  await t.test("gives the test vectors", async () => {
    assert.deepEqual(await module.evaluate((module) => module.computed()), vectors);
  });

  await t.test(
    "draws afresh for each key and ciphertext, and from the browser's generator alone",
    async () => {
      assert.equal(new Set(await module.evaluate((module) => module.drawn(false))).size, 6);
      assert.equal(new Set(await module.evaluate((module) => module.drawn(true))).size, 3);
    },
  );
});
