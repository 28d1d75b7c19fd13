/** The page in Chromium, against real servers. The oracle is each model's own library. */

import assert from "node:assert/strict";
import { after, afterEach, test } from "node:test";

import type { Page } from "playwright-core";

import { assertNear } from "./near";
import { fill, type Native, problem, type Served, startStage, submit } from "./stage";

const stage = await startStage();
after(() => stage.end());
afterEach(() => assert.deepEqual(stage.faults.splice(0), []));

const TOKEN = "a+token/of?sixteen>characters~~~";
const MARKUP = "<img src=x onerror=alert(1)>";
const WRONG = "0".repeat(64);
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

test("XGBoost, under a pinned digest", async (t) => {
  const served = await stage.serve("xgboost");
  const page = await stage.open({ ...served, expect: await stage.python.call("digest"), retryFor: 6 });

  await t.test("the keys go up before any row, and are counted", async () => {
    await page.getByText("Your keys are ready").waitFor();
    const envelopes = (await bytes(page, "keys")) - 19151040 - 153664;
    assert.ok(envelopes > 0 && envelopes < 19 * 256, String(envelopes));
    assert.equal(await bytes(page, "sent"), 0);
    assert.ok((await bytes(page, "greeting")) > 0);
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

  await t.test("the page can reach nobody else, and no text can become markup or code", async () => {
    const other = (await stage.python.call<string>("deviate", { how: "" })).replace("ws:", "http:");
    const broken = await page.evaluate(async (other) => {
      const directives = new Set<string>();
      addEventListener("securitypolicyviolation", (event) => directives.add(event.effectiveDirective));
      const box = document.body.appendChild(document.createElement("div"));
      const add = <Tag extends keyof HTMLElementTagNameMap>(tag: Tag, properties: object) =>
        box.appendChild(Object.assign(document.createElement(tag), properties));
      const attempts = [
        () => fetch(other),
        () => import(other),
        () => add("img", { src: other }),
        () => add("audio", { src: other }),
        () => add("style", { textContent: "p { color: red }" }),
        () => add("form", { action: other, target: "_blank" }).submit(),
        () => document.head.append(add("base", { href: other })),
        () => add("p", { innerHTML: "<b>bold</b>" }),
        () =>
          (
            window as unknown as { trustedTypes: { createPolicy(name: string): void } }
          ).trustedTypes.createPolicy("other"),
      ];
      await Promise.allSettled(attempts.map((attempt) => Promise.resolve().then<unknown>(attempt)));
      for (let wait = 0; wait < 100 && directives.size < attempts.length; wait++)
        await new Promise((resolve) => setTimeout(resolve, 50));
      box.remove();
      return [...directives].sort();
    }, other);
    const sources = ["connect-src", "img-src", "media-src", "script-src-elem", "style-src-elem"];
    const others = ["base-uri", "form-action", "require-trusted-types-for", "trusted-types"];
    assert.deepEqual(broken, [...sources, ...others].sort());
    // Trusted Types stop inline code first, but not every browser has them.
    const policy = await page.getAttribute("meta[http-equiv]", "content");
    assert.doesNotMatch(policy ?? "", /'unsafe-/);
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
  assert.equal(await page.innerText("label[for=field-1]"), MARKUP);
  assert.equal(await page.locator("main img").count(), 0);
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 320);
});

test("a long list of categories is searched, and labels, refusals and the title stay text", async () => {
  const served = await stage.serve("towns");
  const address = await stage.python.call<string>("deviate", { how: "" });
  const page = await stage.open({ address, title: `"${MARKUP}` });
  async function suggested(typed: string) {
    await page.getByLabel("town").fill(typed);
    return page.locator("datalist option").evaluateAll((all) => all.map((one) => one.getAttribute("value")));
  }
  assert.deepEqual(await suggested("WN 319"), ["town 319", "(something else)"]);
  assert.deepEqual(await suggested("<img"), [MARKUP, "(something else)"]);
  assert.equal((await suggested("town")).length, 31);
  assert.match(await submit(page), /nothing was sent/);
  assert.match(await page.innerText("#field-0-problem"), /Choose a suggestion/);
  await assertAnswers(page, served);
  assert.ok((await page.locator("#answer dt").allInnerTexts()).includes(MARKUP));
  await stage.python.call("deviate", { how: "REASON_MALFORMED" });
  assert.equal(await submit(page), `The server refused: ${MARKUP}.`);
  assert.equal(await page.innerText("h1"), `"${MARKUP}`);
});

test("through the nginx example, with a token and a replica down", async (t) => {
  const served = await stage.serve("xgboost", { tokens: { ward: TOKEN } });
  const address = await stage.python.call<string | null>("proxy");
  assert.ok(address ?? !process.env.CI, "CI must have nginx");
  if (!address) {
    t.skip("needs nginx: apt-get install nginx");
    return;
  }
  const page = await stage.open({ address }, { ignoreHTTPSErrors: true });
  await page.getByLabel("Your token").fill(TOKEN);
  await page.keyboard.press("Enter");
  await assertAnswers(page, served);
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

test("each page makes keys of its own, and its URLs hold nothing but their digest", async () => {
  const served = await stage.serve("bands");
  const digests = [];
  for (let count = 0; count < 2; count++) {
    const page = await stage.open(served);
    // The second socket carries the keys.
    const socket = await page.waitForEvent("websocket", (socket) => socket.url().includes("?"));
    assert.match(new URL(socket.url()).search, /^\?keys=[0-9a-f]{64}$/);
    digests.push(socket.url());
  }
  assert.notEqual(digests[0], digests[1]);
});
