/** What we keep as the data of XA and Saga branches, for which Java has none of its own. */
import { z } from 'zod';

const FORMAT_VERSION = 1;

const noteSchema = z.discriminatedUnion('kind', [
  z.object({ kind: z.literal('xa'), registeredMs: z.number() }),
  /** An XA branch whose owner gave up on it. */
  z.object({ kind: z.literal('xa-abandoned') }),
  z.object({ kind: z.literal('saga-step') }),
  z.object({ kind: z.literal('saga-compensation') }),
  z.object({ kind: z.literal('saga-recovery'), xid: z.string() }),
]);
const storedSchema = z.object({ version: z.literal(FORMAT_VERSION) }).and(noteSchema);

export type Note = z.output<typeof noteSchema>;

export function writeNote(note: Note): Buffer {
  return Buffer.from(JSON.stringify({ version: FORMAT_VERSION, ...note }));
}

/** Undefined if the data is no note, or one from a later release. */
export function readNote(data: Buffer): Note | undefined {
  try {
    return storedSchema.parse(JSON.parse(data.toString()));
  } catch {
    return undefined;
  }
}
