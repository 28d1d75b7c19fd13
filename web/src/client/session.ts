/**
 * A client's dealings with one server: the greeting, its keys, and a conversation for each row.
 *
 * Whether to try again follows from refusals and broken sockets alone, and each attempt encrypts afresh.
 * Decrypted values go only to the layout, which never fails, and from there under the next round's key. The
 * last answer is decrypted after the socket has been closed.
 *
 * Each step on a row or on decrypted values is padded in time, here or where it is done. So are those before
 * and after a conversation, since a server can time the gap between two.
 */

import {
  type Answer,
  type Description,
  noTraffic,
  type Progress,
  type Settings,
  type Traffic,
} from "./calls";
import { type Bytes, hex, joined, sha256 } from "./bytes";
import { Conversation } from "./conversation";
import { demand, SilentWoodError } from "./errors";
import { Keyring, loadSeal } from "./keyring";
import { type Layout, layoutFor, type Plaintexts } from "./layout";
import { BrokenLink, type Route } from "./link";
import { predict } from "./links";
import { manifestDigest, type Model, pinnableDigests, readModel, UNDERSTOOD } from "./model";
import { freshSize, keysSize, planBytes, releasedSize } from "./rings";
import { type Row, RowEncoder } from "./rows";
import { evenly } from "./timing";

const RETRY_SECONDS = 60;
/** An address that has never answered is more likely wrong than restarting. */
const FIRST_RETRY_SECONDS = 2;
const [SHORTEST_PAUSE, LONGEST_PAUSE] = [50, 2000];
const PASSING = ["busy", "idle", "draining"];
/** What a step of the layout is allowed, for each plaintext that it reads or writes. */
const PLAINTEXT_MILLISECONDS = 1;

interface Keys {
  keyrings: Keyring[];
  payload: Bytes;
  digest: Bytes;
}

interface Terms {
  model: Model;
  layout: Layout;
  encoder: RowEncoder;
  manifestDigest: Bytes;
}

function padded<Value>(plaintexts: number, step: () => Value): Value {
  return evenly(PLAINTEXT_MILLISECONDS * plaintexts, step);
}

/** Make one call at a time, and `greet` first. */
export class Session {
  readonly traffic: Traffic = noTraffic();
  private readonly route: Route;
  private terms!: Terms;
  private keys: Keys | undefined;
  private keysHeld = false;
  private reached = false;

  constructor(
    private readonly settings: Settings,
    private readonly report: (progress: Progress) => void,
  ) {
    this.route = { ...settings, traffic: this.traffic };
  }

  async greet(): Promise<Description> {
    const { bits, expect, maxBytes } = this.settings;
    const body = await this.persist(undefined, async (conversation) => {
      conversation.link.counting = "greeting";
      await conversation.send([{ case: "hello", value: { bits, understands: UNDERSTOOD } }]);
      return conversation.receive();
    });
    demand(body.case === "offers" || body.case === "manifest", "the greeting got no offers");
    const { manifest, others } = body.case === "offers" ? body.value : { manifest: body.value, others: [] };
    demand(manifest, "the offers have no manifest");
    const [own, pins] = await Promise.all([manifestDigest(manifest), pinnableDigests(manifest, others)]);
    const [digest] = pins;
    if (expect !== undefined && !pins.includes(expect)) {
      throw new SilentWoodError(
        "digest",
        `the server's model has the digest ${digest}, not the expected ${expect}`,
      );
    }
    const model = readModel(manifest, bits);
    const layout = layoutFor(model);
    const needed = layout.rounds.reduce(
      (size, { plan: { ring }, sent, answered, scalar }) =>
        size + sent * freshSize(ring) + answered * releasedSize(ring, scalar),
      0,
    );
    if (needed > maxBytes) {
      const advice = "raise maxBytes if you trust the server";
      throw new SilentWoodError(
        "unsupported",
        `a query needs ${needed} bytes, above the limit of ${maxBytes}: ${advice}`,
      );
    }
    this.terms = { model, layout, encoder: new RowEncoder(model), manifestDigest: own };
    const decides = layout.rounds.length > 2;
    return { fields: this.terms.encoder.fields, classes: model.classes, decides, bits: model.bits, digest };
  }

  /** Make the keys and send them, ahead of the first row. */
  async prepare(): Promise<void> {
    const keys = await this.ownKeys();
    await this.persist(keys.digest, (conversation) => this.sendKeys(conversation, keys));
  }

  async ask(row: Row): Promise<Answer> {
    const { model, layout, encoder } = this.terms;
    const [start, before] = [performance.now(), { ...this.traffic }];
    const orderKeys = encoder.orderKeys(row);
    const query = padded(2 * layout.rounds[0].sent, () => layout.encode(orderKeys));
    const keys = await this.ownKeys();
    const results = await this.persist(keys.digest, (conversation) => this.query(conversation, keys, query));
    const last = keys.keyrings[keys.keyrings.length - 1];
    const outputs = results.map((result) => last.decrypt(result));
    const scores = padded(outputs.length, () => layout.decode(outputs));
    const prediction = predict(model, scores);
    const traffic = noTraffic();
    for (const kind of Object.keys(traffic) as (keyof Traffic)[])
      traffic[kind] = this.traffic[kind] - before[kind];
    return { ...prediction, traffic, seconds: (performance.now() - start) / 1000 };
  }

  private async ownKeys(): Promise<Keys> {
    if (this.keys) return this.keys;
    const plans = this.terms.layout.rounds.map(({ plan }) => plan);
    const total = plans.reduce((size, plan) => size + keysSize(plan), 0);
    const parts: Bytes[] = [];
    let done = 0;
    this.report({ stage: "making keys", done, total });
    const seal = await loadSeal();
    const keyrings = plans.map((plan) => {
      const keyring = new Keyring(seal, plan);
      for (const key of keyring.evaluationKeys()) {
        parts.push(key);
        this.report({ stage: "making keys", done: (done += key.length), total });
      }
      return keyring;
    });
    const payload = joined(parts);
    const digest = await sha256("silentwood keys 1", ...plans.map(planBytes), payload);
    return (this.keys = { keyrings, payload, digest });
  }

  private async sendKeys(conversation: Conversation, { payload, digest }: Keys): Promise<void> {
    const { link } = conversation;
    const { manifestDigest } = this.terms;
    const [total, before] = [payload.length, this.traffic.keys];
    link.counting = "keys";
    link.onSent = () =>
      this.report({ stage: "sending keys", done: Math.min(this.traffic.keys - before, total), total });
    await conversation.sendPayload(payload, (chunk) => ({ case: "keys", value: { manifestDigest, chunk } }));
    const body = await conversation.receive();
    demand(body.case === "accepted", "the keys got no answer");
    demand(hex(body.value.keyDigest) === hex(digest), "it accepted other keys than were sent");
    link.counting = "sent";
    link.onSent = undefined;
    this.keysHeld = true;
  }

  /** One attempt at a row. It gives the last round's answers, still encrypted. */
  private async query(conversation: Conversation, keys: Keys, query: Plaintexts): Promise<Uint8Array[]> {
    const { layout, manifestDigest } = this.terms;
    // Only then may the server lack the keys. It could otherwise have a row sent again without end, to time it.
    let mayForget = this.keysHeld;
    try {
      if (!this.keysHeld) await this.sendKeys(conversation, keys);
      let plaintexts = query;
      for (let number = 0; ; number++) {
        const { plan, answered, scalar } = layout.rounds[number];
        const keyring = keys.keyrings[number];
        this.report({ stage: "asking", done: number, total: layout.rounds.length });
        await conversation.sendPayload(
          joined(plaintexts.map((values) => keyring.encrypt(values))),
          (chunk) =>
            number
              ? { case: "reply", value: { chunk } }
              : { case: "query", value: { manifestDigest, keyDigest: keys.digest, chunk } },
        );
        const due = number + 1 < layout.rounds.length ? "challenge" : "result";
        const answers = await conversation.receivePayload(due, answered, releasedSize(plan.ring, scalar));
        if (due === "result") return answers;
        mayForget = false;
        const decrypted = answers.map((answer) => keyring.decrypt(answer));
        plaintexts = padded(answered + layout.rounds[number + 1].sent, () =>
          layout.responses[number](decrypted),
        );
      }
    } catch (error) {
      if (error instanceof SilentWoodError && error.fault === "unknown_keys") {
        demand(mayForget, "it lost the keys within a conversation");
        this.keysHeld = false;
        throw new Forgotten();
      }
      throw error;
    }
  }

  /** Repeat a conversation, with back-off, while it fails for a passing reason. */
  private async persist<Value>(
    keyDigest: Bytes | undefined,
    attempt: (conversation: Conversation) => Promise<Value>,
  ): Promise<Value> {
    let [pause, firstFailure] = [SHORTEST_PAUSE, Infinity];
    for (;;) {
      const conversation = new Conversation(this.route, keyDigest);
      let failure;
      try {
        return await attempt(conversation);
      } catch (error) {
        if (error instanceof Forgotten) continue;
        if (!(
          error instanceof SilentWoodError &&
          (error instanceof BrokenLink || PASSING.includes(error.fault))
        )) {
          throw error;
        }
        failure = error;
      } finally {
        this.reached ||= conversation.link.opened;
        conversation.link.close();
      }
      firstFailure = Math.min(firstFailure, performance.now());
      const total = this.settings.retryFor ?? (this.reached ? RETRY_SECONDS : FIRST_RETRY_SECONDS);
      const done = (performance.now() - firstFailure) / 1000;
      if (done >= total) throw failure;
      this.report({ stage: "retrying", done, total });
      const jitter = 0.5 + crypto.getRandomValues(new Uint8Array(1))[0] / 512;
      await new Promise((resolve) => setTimeout(resolve, Math.min(pause * jitter, 1000 * (total - done))));
      pause = Math.min(2 * pause, LONGEST_PAUSE);
    }
  }
}

/** The server lacks the keys. Nothing was decrypted, and the next attempt brings them along at once. */
class Forgotten extends Error {}
