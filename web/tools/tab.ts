/**
 * A tab for measuring, whose traffic nothing records.
 *
 * In its own tabs Playwright has Chromium report each WebSocket message as text, which slows a query by up to
 * a fifth. It leaves alone a tab that is opened through the DevTools protocol.
 */

import type { Browser } from "playwright-core";

interface Reply {
  error?: unknown;
  result?: { exceptionDetails?: unknown; result?: { value: unknown } };
}

/** Runs a function in the page, one at a time. Its argument and its value travel as JSON. */
export type Evaluate = <Given, Value>(
  work: (given: Given) => Value,
  given?: Given,
) => Promise<Awaited<Value>>;

export async function openTab(browser: Browser, url: string): Promise<Evaluate> {
  const tools = await browser.newBrowserCDPSession();
  const window = { newWindow: true, width: 1280, height: 720 };
  const { targetId } = await tools.send("Target.createTarget", { url: "about:blank", ...window });
  const { sessionId } = await tools.send("Target.attachToTarget", { targetId });

  async function send(method: string, params: object): Promise<unknown> {
    const replied = new Promise<string>((resolve) =>
      tools.once("Target.receivedMessageFromTarget", ({ message }) => resolve(message)),
    );
    await tools.send("Target.sendMessageToTarget", {
      sessionId,
      message: JSON.stringify({ id: 1, method, params }),
    });
    const { error, result } = JSON.parse(await replied) as Reply;
    if (!result || result.exceptionDetails) throw new Error(JSON.stringify(error ?? result));
    return result.result?.value;
  }

  await send("Page.navigate", { url });
  return (work, given) => {
    const expression = `(${String(work)})(${JSON.stringify(given)})`;
    return send("Runtime.evaluate", {
      expression,
      awaitPromise: true,
      returnByValue: true,
    }) as Promise<never>;
  };
}
