/** The library in Chromium: its answers, and what a server that deviates can see of it. */

import assert from "node:assert/strict";
import { after, afterEach, test } from "node:test";

import { build } from "esbuild";
import type { Page } from "playwright-core";

import vectors from "../../docs/wire-vectors.json";
import type * as Library from "../src/client/index";
import { assertNear } from "./near";
import { type Native, problem, type Served, startStage } from "./stage";
import type * as Secrets from "./secrets";
import type * as Vectors from "./vectors";

const stage = await startStage();
after(() => stage.end());
afterEach(() => assert.deepEqual(stage.faults.splice(0), []));

const WRONG = "0".repeat(64);
const deviation = (values: number[]) => Math.hypot(...values) / Math.sqrt(values.length);

/** A module of these tests, in the page. */
async function inPage<Module>(page: Page, name: string) {
  await build({
    entryPoints: [`tests/${name}.ts`],
    outdir: stage.folder,
    bundle: true,
    format: "esm",
    external: ["module"],
  });
  return page.evaluateHandle((script) => import(script) as Promise<Module>, `./${name}.js`);
}

/** A page under its policy, which does nothing by itself. */
async function idlePage(address: string): Promise<Page> {
  const page = await stage.open({ address, expect: WRONG });
  // The page's own script stops at the digest, and is then left out.
  await problem(page);
  await page.route("**/page.js", (route) => route.fulfill({ contentType: "text/javascript", body: "" }));
  await page.reload();
  return page;
}

/** The library alone. */
async function library(address: string, options: Library.Options = {}) {
  const page = await idlePage(address);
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

test("a model can be pinned by each of its digests", async () => {
  const { address } = await stage.serve("bands");
  const digests = await stage.python.call<string[]>("digests");
  assert.equal(new Set(digests).size, 3);
  const page = await idlePage(address);
  for (const expect of digests) {
    const digest = await page.evaluate(
      async ([script, address, expect]) => {
        const remote = await ((await import(script)) as typeof Library).connect(address, { expect });
        remote.close();
        return remote.digest;
      },
      ["./silentwood.js", address, expect],
    );
    assert.equal(digest, digests[0]);
  }
});

test("a server cannot hold a conversation open, by silence or by heartbeats", async () => {
  await stage.serve("bands");
  const address = await stage.python.call<string>("deviate", { how: "" });
  const page = await idlePage(address);
  for (const how of ["silence", "heartbeats"]) {
    await stage.python.call("deviate", { how });
    const said = await page.evaluate(
      async ([script, address]) =>
        Promise.race([
          ((await import(script)) as typeof Library).connect(address, { timeout: 0.5 }).catch(String),
          new Promise((resolve) => setTimeout(resolve, 20_000, "it still waits")),
        ]),
      ["./silentwood.js", address],
    );
    assert.match(String(said), /no answer within 0.5 s/, how);
  }
  await stage.python.call("deviate", { how: "" });
});

test("SEAL in the browser", async (t) => {
  const { rows } = await stage.serve("winner");
  const address = await stage.python.call<string>("deviate", { how: "" });
  const page = await idlePage(address);
  const secrets = await inPage<typeof Secrets>(page, "secrets");
  const session = await secrets.evaluateHandle((module, address) => module.watched(address), address);
  const ask = (slowed?: Secrets.Step) =>
    session.evaluate((session, [row, slowed]) => session.ask(row, slowed), [rows[0], slowed] as const);

  await t.test("no step on a private value moves the time of anything that the server sees", async () => {
    const { times, steps } = await ask();
    assert.equal(new Set(steps).size, 9);
    const showing = [];
    for (const step of new Set(steps))
      if (String((await ask(step)).times) !== String(times)) showing.push(step);
    assert.deepEqual(showing, []);
  });

  await t.test("a retry encrypts afresh, and does not read or encode the row again", async () => {
    const ofTheRow = ({ steps }: { steps: string[] }) => steps.filter((step) => step.includes("row"));
    const once = ofTheRow(await ask());
    await stage.python.call("deviate", { how: "busy once" });
    assert.deepEqual(ofTheRow(await ask()), once);
    assert.equal((await stage.python.call<unknown[]>("seen")).length, 2);
    const seeds = await stage.python.call<string[]>("seeds");
    assert.equal(new Set(seeds).size, seeds.length);
  });

  await t.test("each round has a secret key of its own", async () => {
    assert.equal(new Set(await session.evaluate((session) => session.secrets())).size, 4);
  });

  await t.test("SEAL decrypts slots only under a fresh blind", async () => {
    const { values, hidden } = await secrets.evaluate((module) => module.decryptedZeros());
    assert.deepEqual(values, [0]);
    // 16,384 uniform draws from 65,537 values give 14,497 different ones, give or take 40.
    assert.ok(hidden > 14000, String(hidden));
  });

  await t.test("each key, seed and error is fresh, and from the browser's generator alone", async () => {
    for (const replayed of [false, true]) {
      const drawn = await secrets.evaluate((module, replayed) => module.drawn(replayed), replayed);
      const kinds = [drawn.secrets, drawn.seeds, drawn.errors];
      const counts = kinds.map((each) => new Set(each.map(String)).size);
      assert.deepEqual(counts, replayed ? [1, 3, 3] : [2, 6, 6]);
      for (const secret of drawn.secrets) assert.ok(Math.abs(deviation(secret) - Math.sqrt(2 / 3)) < 0.03);
      for (const error of drawn.errors) assert.ok(Math.abs(deviation(error) - 3.2) < 0.5);
    }
  });

  await t.test("gives the test vectors", async () => {
    const module = await inPage<typeof Vectors>(await idlePage(address), "vectors");
    assert.deepEqual(await module.evaluate((module) => module.computed()), vectors);
  });
});
