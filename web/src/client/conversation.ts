/**
 * One conversation over one WebSocket: flights, their chunks, and the checks on every envelope.
 *
 * A payload is handed on only when all of it has come and has the size that the manifest implies. So every
 * error is raised before anything is decrypted.
 */

import { create, fromBinary, type MessageInitShape, toBinary } from "@bufbuild/protobuf";

import {
  type Chunk,
  ClientMessageSchema,
  type ServerMessage,
  ServerMessageSchema,
} from "../stubs/silentwood_pb";
import { type Bytes, crc32, joined } from "./bytes";
import { demand, oneLine, REASONS, SilentWoodError } from "./errors";
import { Link, type Route } from "./link";

const VERSION = 1;
const CHUNK_BYTES = 2 ** 20;
const MESSAGE_BYTES = 8 * 2 ** 20 + 256;
const CHECKSUM_TAG = 0x7d;
const TRAILER_BYTES = 5;

type Body = MessageInitShape<typeof ClientMessageSchema>["body"];
type Piece = Pick<Chunk, "size" | "offset" | "data">;

function trailer(data: Uint8Array): Bytes {
  return joined([[CHECKSUM_TAG], new Uint8Array(Uint32Array.of(crc32(data)).buffer)]);
}

function unsealed(data: Uint8Array): ServerMessage {
  demand(data.length <= MESSAGE_BYTES, "a message is too large");
  const sound = trailer(data.subarray(0, -TRAILER_BYTES)).every(
    (byte, at) => byte === data.at(at - TRAILER_BYTES),
  );
  demand(sound, "a message fails its checksum");
  let message;
  try {
    message = fromBinary(ServerMessageSchema, data);
  } catch {
    demand(false, "a message cannot be parsed");
  }
  demand(message.version === VERSION, `a message has version ${message.version}, not ${VERSION}`);
  return message;
}

export class Conversation {
  readonly link: Link;
  private ours = 0n;
  private theirs = 0n;

  constructor(route: Route, keyDigest?: Uint8Array) {
    this.link = new Link(route, keyDigest);
  }

  /** One flight. */
  async send(bodies: Body[]): Promise<void> {
    // Never 0, which protobuf would leave out, so that sizes stay fixed.
    this.ours = crypto.getRandomValues(new BigUint64Array(1))[0] | 1n;
    const envelope = { version: VERSION, flight: this.ours, answers: this.theirs };
    for (const body of bodies) {
      const data = toBinary(ClientMessageSchema, create(ClientMessageSchema, { ...envelope, body }));
      await this.link.send(joined([data, trailer(data)]));
    }
  }

  sendPayload(payload: Bytes, body: (chunk: Piece) => Body): Promise<void> {
    const bodies = [];
    for (let at = 0; at < payload.length; at += CHUNK_BYTES) {
      const data = payload.subarray(at, at + CHUNK_BYTES);
      bodies.push(body({ size: BigInt(payload.length), offset: BigInt(at), data }));
    }
    return this.send(bodies);
  }

  /** The next message of the answer to our latest flight. A refusal is thrown. */
  async receive(): Promise<ServerMessage["body"]> {
    const { body, flight, answers } = await this.link.receive((data) => {
      const message = unsealed(data);
      return message.body.case === "heartbeat" ? undefined : message;
    });
    if (body.case === "refusal") {
      // A reason from a later release counts as the first.
      const reason = REASONS.find((_, number) => number === body.value.reason.valueOf()) ?? REASONS[0];
      throw new SilentWoodError(reason, `the server refused: ${oneLine(body.value.detail)}`);
    }
    demand(answers === this.ours, "a message belongs to another conversation");
    this.theirs = flight;
    return body;
  }

  /** So many ciphertexts of one size. */
  async receivePayload(due: "challenge" | "result", count: number, each: number): Promise<Uint8Array[]> {
    const size = count * each;
    const pieces = [];
    let flight;
    for (let at = 0; at < size; at += CHUNK_BYTES) {
      const body = await this.receive();
      demand(body.case === due, `${body.case ?? "an empty message"} came where ${due} was due`);
      const { chunk } = body.value;
      flight ??= this.theirs;
      demand(chunk?.size === BigInt(size), "a payload has another size than the manifest implies");
      demand(flight === this.theirs && chunk.offset === BigInt(at), "a chunk is out of order");
      demand(chunk.data.length === Math.min(CHUNK_BYTES, size - at), "a chunk has the wrong size");
      pieces.push(chunk.data);
    }
    const payload = joined(pieces);
    return Array.from({ length: count }, (_, index) => payload.subarray(index * each, (index + 1) * each));
  }
}
